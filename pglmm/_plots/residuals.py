"""Residuals against fitted values."""

import numpy as np
from matplotlib.figure import Figure

from pglmm import _checks as check
from pglmm._plots import canvas
from pglmm._results.result import Result

_MOST_VECTOR_POINTS = 5_000  # more would make a PDF slow to open
_LEAST_IN_BIN, _MOST_BINS = 25, 20


def plot_residuals(
    result: Result, kind: str | None = None, fixed_only: bool = False, ax: object = None
) -> Figure:
    """`Fit.plot`."""
    design = result.design
    default = "pearson" if design.problem.likelihood.is_normal else "deviance"
    residuals, used = (
        result.residuals(default if kind is None else kind),
        design.response.weights > 0,
    )
    x, y = (
        result.predictor.linear(design.rows, check.flag("fixed_only", fixed_only))[used],
        residuals.to_numpy()[used],
    )
    figure, axes = canvas.single(ax, (5.5, 3.8))
    axes.scatter(
        x, y, s=12, color=canvas.BLUE, linewidths=0, alpha=np.clip(15 / len(x) ** 0.5, 0.08, 0.8),
        rasterized=len(x) > _MOST_VECTOR_POINTS,
    )  # fmt: skip
    axes.axhline(0.5 * (residuals.name == "quantile"), color=canvas.GREY, linewidth=0.8, zorder=0)
    counts = np.bincount(bins := canvas.bins_of(x, _LEAST_IN_BIN, _MOST_BINS))
    # Deviance residuals do not average to zero even under the true model, unless it is Gaussian.
    if len(counts) > 2 and (residuals.name != "deviance" or default == "pearson"):
        means = [np.bincount(bins, each) / counts for each in (x, y)]
        axes.plot(*means, color=canvas.RED, linewidth=1.3, label="Binned mean")
        axes.legend(fontsize=canvas.SMALL, frameon=False, loc="lower right", bbox_to_anchor=(1, 1))
    effects = "fixed effects only" if fixed_only else "with random effects"
    axes.set_xlabel(f"Fitted linear predictor, {effects}")
    axes.set_ylabel(f"{str(residuals.name).capitalize()} residual")
    return figure
