"""The fixed effects, the variances and the criterion along a search."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from pglmm._plots import canvas
from pglmm._plots.canvas import AxesGrid, Dashes, LineStyle
from pglmm._plots.evidence import LastStage
from pglmm._results import tables
from pglmm._results.result import Result
from pglmm._types import Array

_HEIGHT = 7.2  # inches, of the three rows of sweeps
_MOST_NAMED = 11
_MOST_VECTOR_LINES = 500
_OTHER = {"lambda0": "lambda1", "lambda1": "lambda0"}
_LABELS = {"lambda0": "λ₀, on the fixed effects", "lambda1": "λ₁, on the random effects"}
_DASHES: tuple[Dashes, ...] = ("-", "--", "-.", ":")
_BEST: LineStyle = {"color": "0.3", "linestyle": ":", "linewidth": 0.9}
_LEVEL: LineStyle = {"color": canvas.RED, "linestyle": "--", "linewidth": 0.9}
_FAILED: LineStyle = {"color": "black", "marker": "x", "markersize": 7, "linestyle": ""}


@dataclass(frozen=True, eq=False)
class _Sweep:
    """One column of the figure: models that differ in one penalty."""

    title: str
    along: str
    label: str
    models: pd.DataFrame  # rows of `results_all`, in the order of `along`
    parallel: list[pd.DataFrame]  # in a grid, the sweeps at other values of the other penalty


def plot_path(result: Result) -> Figure:
    """`Fit.plot_path`."""
    design, search = result.design, result.estimate.path
    table = tables.results_table(design, result.estimate)  # `results_all` would compute BICq
    scores = table["criterion" if search.criterion else "BIC"].replace(np.inf, np.nan)
    score = scores.iloc[search.chosen]
    table["value"] = scores - score
    # The model that the evidence chose is on no sweep. It has the penalties of the best proposal.
    swept = table if search.evidence is None else table[~table["chosen"]]
    sweeps = _sweeps(swept, table.iloc[search.chosen], design.source.is_blocks)
    width = 2.6 + 2.9 * len(sweeps)
    if search.evidence is None:
        figure = canvas.blank((width, _HEIGHT))
        _draw_sweeps(figure, result, table, sweeps, score)
        return figure
    last = LastStage(design, result.estimate)
    figure = canvas.blank((max(width, last.width), _HEIGHT + last.height))
    parts = figure.subfigures(2, 1, squeeze=False, height_ratios=[_HEIGHT, last.height])
    _draw_sweeps(parts[0, 0], result, table, sweeps, score)
    last.draw(parts[1, 0])
    return figure


def _draw_sweeps(
    area: FigureBase, result: Result, table: pd.DataFrame, sweeps: list[_Sweep], score: float
) -> None:
    """`score` is the criterion of the chosen model."""
    path, criterion = result.path(), result.estimate.path.criterion
    chosen = result.estimate.path.chosen
    best = table.iloc[chosen]
    fixed = path.fixef.loc[:, ~result.design.fixed.is_intercept[result.scale.shown]]
    variances = path.variances.set_axis(_variance_names(result, path.variances.columns), axis=1)
    grid = canvas.divide(area, 3, len(sweeps), sharex="col", sharey="row")
    styles: dict[str, LineStyle] = {}
    estimates: dict[str, pd.DataFrame] = {"Fixed effect": fixed, "Variance": variances}
    for row, (what, values) in enumerate(estimates.items()):
        _draw_estimates(grid[row], sweeps, values, int(table.index[chosen]), styles)
        grid[row, 0].set_ylabel(what)
    for column, sweep in zip(grid.T, sweeps, strict=True):
        _draw_criterion(column[2], sweep)
        column[0].set_title(sweep.title, fontsize=canvas.NORMAL)
        x = sweep.models[sweep.along].to_numpy()
        _scale_axis(column[2], x)
        for axes in column if x[0] <= best[sweep.along] <= x[-1] else []:
            axes.axvline(best[sweep.along], zorder=0, **_BEST)
    name = criterion or "BIC"
    keys = {"Chosen model" if criterion else "The one model": canvas.CHOSEN}
    if criterion == "evidence":
        name, keys = "−2 log posterior", {"Chosen model": _LEVEL, "Best proposal": _BEST}
        for axes in grid[2]:
            axes.axhline(0, **_LEVEL)
    grid[2, 0].set_ylabel(f"{name} {'+' if score < 0 else '−'} {abs(score):.1f}")
    _scale_criterion(grid[2, 0], table["value"])
    if not table["converged"].all():
        keys["Not converged"] = _FAILED
    if any(sweep.parallel for sweep in sweeps):
        keys["Rest of the grid"] = {"color": "0.8"}
    _legend(grid[2, -1], list(keys.items()))
    area.align_ylabels(grid[:, 0])


def _variance_names(result: Result, index: pd.Index) -> list[str]:
    if result.design.source.is_blocks:
        return [block for block, _ in index]
    several = len(result.design.random) > 1
    return [f"{term} | {factor}" if several else term for factor, term in index]


def _sweeps(table: pd.DataFrame, best: pd.Series, is_blocks: bool) -> list[_Sweep]:
    """A sweep for each stage; for a grid, the two that cross at the chosen model."""
    stages, sweeps = dict(list(table.groupby("stage"))), []
    for stage, models in stages.items():
        varying = [name for name in ("lambda1", "lambda0") if models[name].nunique() > 1]
        is_over_slopes = is_blocks or (stage == 1 and len(stages) > 1)
        for along in varying or ["lambda1" if is_over_slopes else "lambda0"]:
            other = _OTHER[along]
            lines = {own[other].iloc[0]: own.sort_values(along) for _, own in models.groupby(other)}
            at = min(lines, key=lambda value: abs(value - best[other]))
            title = f"Stage {stage!s}" * (len(stages) > 1)
            if len(varying) == 2:
                title += ", " * bool(title) + f"{_LABELS[other][:2]} = {at:.3g}"
            # Only thresholded refits have a second stage over the column `lambda1`.
            label = "Threshold" if stage == 2 and along == "lambda1" else _LABELS[along]
            sweeps.append(_Sweep(title, along, label, lines.pop(at), list(lines.values())))
    return sweeps


def _draw_estimates(
    row: AxesGrid,
    sweeps: list[_Sweep],
    table: pd.DataFrame,
    chosen: int,
    styles: dict[str, LineStyle],
) -> None:
    """Name the largest in the chosen model. `styles` keeps a name's colour from row to row."""
    table = table.iloc[:, np.flatnonzero(table.to_numpy().any(axis=0))]
    values = table.to_numpy()
    if not values.size:
        for axes in row:
            canvas.say(axes, "None in any model")
        return
    ranked = np.lexsort((-np.abs(values).max(axis=0), -np.abs(values[chosen])))
    named, rest = np.sort(ranked[:_MOST_NAMED]), ranked[_MOST_NAMED:]
    for name in table.columns[named]:
        dashes, hue = divmod(len(styles), len(canvas.COLOURS))
        style: LineStyle = {"color": canvas.COLOURS[hue], "linestyle": _DASHES[dashes]}
        styles.setdefault(name, style | {"linewidth": 1.2})
    kept = values[chosen, rest] != 0
    unnamed = {"dropped": (rest[~kept], "0.85"), "kept": (rest[kept], "0.5")}
    for axes, sweep in zip(row, sweeps, strict=True):
        x, y = sweep.models[sweep.along].to_numpy(), values[sweep.models.index]
        marker = "o" if len(x) == 1 else ""
        axes.axhline(0, color=canvas.GREY, linewidth=0.6, zorder=0)
        for members, colour in unnamed.values():
            if len(x) == 1:
                axes.plot(x.repeat(len(members)), y[0, members], ".", color=colour)
            elif len(members):
                segments = np.stack(np.broadcast_arrays(x, y[:, members].T), axis=2)
                lines = LineCollection(list(segments), colors=colour, linewidths=0.5)
                lines.set_rasterized(len(members) > _MOST_VECTOR_LINES)
                axes.add_collection(lines)
        for j in named:
            name = table.columns[j]
            axes.plot(x, y[:, j], marker=marker, markersize=4, label=name, **styles[name])
    keys = [(canvas.short(name), styles[name]) for name in table.columns[named]]
    keys += [(f"{len(m)} more, {w}", {"color": c}) for w, (m, c) in unnamed.items() if len(m)]
    _legend(row[-1], keys)


def _draw_criterion(axes: Axes, sweep: _Sweep) -> None:
    def draw(models: pd.DataFrame, **style: Unpack[LineStyle]) -> None:
        if len(models):
            axes.plot(models[sweep.along].to_numpy(), models["value"].to_numpy(), **style)

    models = sweep.models
    for other in sweep.parallel:
        draw(other, color="0.8", linewidth=0.7)
    draw(models, color=canvas.BLUE, linewidth=1.2, marker="o", markersize=3 - (len(models) > 30))
    for each in (models, *sweep.parallel):
        draw(each[~each["converged"]], **_FAILED)
    draw(models[models["chosen"]], **canvas.CHOSEN)
    axes.set_xlabel(sweep.label)


def _scale_criterion(axes: Axes, excess: pd.Series) -> None:
    """Logarithmic beyond 10, or else the worst models would flatten the rest."""
    if excess.abs().max() > 100:
        axes.set_yscale("symlog", linthresh=10)
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.set_ylim(1.5 * excess.min() - 2, 1.5 * excess.max() + 2)


def _scale_axis(axes: Axes, x: Array) -> None:
    """Logarithmic, as the default sequences are; linear near zero if that is among them."""
    positive = x[x > 0]
    if len(x) == 1:
        axes.set_xticks(x, [f"{x[0]:.3g}"])
    elif len(positive) < 2 or positive[-1] < 5 * positive[0]:
        axes.locator_params(axis="x", nbins=4)
    else:
        if x[0] > 0:
            axes.set_xscale("log")
            if x[-1] < 300 * x[0]:
                axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        else:
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive[0])))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.autoscale_view()


def _legend(axes: Axes, keys: list[tuple[str, LineStyle]]) -> None:
    handles = [Line2D([], [], **style) for _, style in keys]
    legend = axes.legend(
        handles, ["-"] * len(keys), loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False,
        fontsize=canvas.SMALL, labelspacing=0.3, borderaxespad=0,
    )  # fmt: skip
    # Set afterwards, since matplotlib would drop a label that starts with an underscore.
    for text, (label, _) in zip(legend.get_texts(), keys, strict=True):
        text.set(text=label, **canvas.VERBATIM)
