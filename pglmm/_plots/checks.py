"""Whether the model fits: the data beside what it would give."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from pglmm._plots import canvas
from pglmm._results.checks import Checks, simulated_p_value
from pglmm._types import Array

_MOST_POINTS, _LEAST_IN_BIN, _MOST_BINS = 2_000, 40, 10
_ALARM, _OUTSIDE = 0.01, 0.05  # the p-value that colours a title, and the chance outside a band
_QUARTILES, _BAND = np.array([0.25, 0.5, 0.75]), "0.88"
_HEADROOM = 0.85  # the share of a histogram's height that is below its legend


def plot_checks(checks: Checks) -> Figure:
    """`Fit.plot_checks`."""
    drawn, used = checks.drawn, ~np.isnan(checks.quantiles)
    has_zeros = drawn.likelihood.support in ("counts", "successes") and bool(checks.zeros.any())
    figure = canvas.blank((8.4, 5.8))
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    (uniform, trend), below = (
        canvas.divide(top, 1, 2)[0],
        canvas.divide(bottom, 1, 2 + has_zeros)[0],
    )
    _draw_uniform(uniform, checks.quantiles[used])
    _draw_trend(trend, drawn.linear(drawn.design.rows, True)[used], checks.quantiles[used])
    label = "residual over its variance" if drawn.likelihood.is_normal else "Pearson residual"
    _draw_range(below[0], checks.dispersions, "Dispersion", f"Mean squared {label}")
    if has_zeros:
        _draw_range(below[1], checks.zeros, "Zeros", "Number of zeros")
    _draw_effects(below[-1], checks)
    return figure


def _verdict(axes: Axes, title: str, chance: float, least: float) -> None:
    text = f"p < {least:.1g}" if chance <= least else f"p = {chance:.2g}"
    axes.set_title(
        f"{title}: {text}", fontsize=canvas.NORMAL, color=canvas.RED if chance < _ALARM else "black"
    )


def _draw_uniform(axes: Axes, quantiles: Array) -> None:
    n, ordered = len(quantiles), np.sort(quantiles)
    expected, shown = (np.arange(n) + 0.5) / n, canvas.evenly(n, _MOST_POINTS)
    axes.plot(expected[shown], ordered[shown], ".", color=canvas.BLUE, markersize=3)
    axes.axline((0, 0), slope=1, color=canvas.GREY, linewidth=0.8, zorder=0)
    line, reach = np.linspace(0, 1, 101), special.kolmogi(_OUTSIDE) / n**0.5
    axes.fill_between(line, *np.clip([line - reach, line + reach], 0, 1), color=_BAND, zorder=-1)
    distance = np.abs(ordered - expected).max() + 0.5 / n
    _verdict(
        axes,
        "Uniform residuals, by Kolmogorov's test",
        float(special.kolmogorov(distance * n**0.5)),
        0.001,
    )
    axes.set(xlabel="Uniform quantile", ylabel="Quantile residual")


def _draw_trend(axes: Axes, fitted: Array, quantiles: Array) -> None:
    shown = canvas.evenly(len(fitted), _MOST_POINTS)
    axes.scatter(
        fitted[shown],
        quantiles[shown],
        s=7,
        color=canvas.BLUE,
        linewidths=0,
        alpha=np.clip(12 / len(shown) ** 0.5, 0.2, 0.8),
    )
    bins = canvas.bins_of(fitted, _LEAST_IN_BIN, _MOST_BINS)
    members = [bins == each for each in range(bins.max() + 1)]
    quartiles = np.array([np.quantile(quantiles[own], _QUARTILES) for own in members])
    centres, sizes = [fitted[own].mean() for own in members], np.bincount(bins)
    axes.plot(
        centres,
        quartiles,
        "o-",
        color=canvas.RED,
        linewidth=1.1,
        markersize=2.5,
    )
    for height in _QUARTILES:
        reach = special.ndtri(1 - _OUTSIDE / 2) * np.sqrt(height * (1 - height) / sizes)
        reach, x = np.pad(reach, 1, "edge"), [fitted.min(), *centres, fitted.max()]
        axes.fill_between(x, height - reach, height + reach, color=_BAND, zorder=-1)
        axes.axhline(height, color="0.3", linewidth=0.7, linestyle=":")
    axes.set_title("Quartiles in bins, and their 95% ranges", fontsize=canvas.NORMAL)
    axes.set(xlabel="Linear predictor of the fixed effects", ylabel="Quantile residual")


def _draw_range(axes: Axes, statistics: Array, title: str, label: str) -> None:
    observed, simulations = statistics[0], statistics[1:]
    low, high = np.quantile(simulations, [0.002, 0.998])
    edges = np.linspace(low, high + 1e-9, 21)
    if (simulations % 1 == 0).all():
        edges = np.arange(
            np.floor(low) - 0.5, high + 2 + (high - low) // 20, 1 + (high - low) // 20
        )
    # With an edge the bars still show where the data are far away.
    axes.hist(simulations, edges.tolist(), color=canvas.GREY, ec=canvas.GREY, label="Simulated")
    axes.axvline(observed, ymax=_HEADROOM, color=canvas.RED, linewidth=1.5, label="The data")
    axes.set_ylim(0, axes.get_ylim()[1] / _HEADROOM)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.legend(fontsize=canvas.SMALL, frameon=False, ncols=2, loc="upper center")
    axes.set(xlabel=label, yticks=[])
    _verdict(axes, title, simulated_p_value(statistics), 0.005)


def _draw_effects(axes: Axes, checks: Checks) -> None:
    drawn, design, count = checks.drawn, checks.drawn.design, 0
    for own, term, where, effects in zip(
        design.random, design.problem.terms, design.problem.slices, drawn.modes, strict=True
    ):
        sd = np.sqrt(term.covariance.variances(drawn.theta[where]))
        scaled = (effects / np.where(sd > 0, sd, np.nan)).reshape(len(own.levels), -1)
        if (kinship := term.groups.kinship) is not None:  # only these are independent
            scaled = kinship.whitened(scaled)
        for name, values in zip(own.effects.names, np.sort(scaled, axis=0).T, strict=True):
            if count < len(canvas.COLOURS) and np.isfinite(values).all():
                shown = canvas.evenly(len(values), _MOST_POINTS)
                label = canvas.short(
                    own.name if design.source.is_blocks else f"{name} | {own.name}"
                )
                axes.plot(
                    special.ndtri((shown + 0.5) / len(values)),
                    values[shown],
                    ".",
                    color=canvas.COLOURS[count],
                    markersize=4,
                    label=label,
                )
                count += 1
    axes.set_title("Random effects, one posterior draw", fontsize=canvas.NORMAL)
    if count == 0:
        canvas.say(axes, "Every variance is zero")
        return
    axes.axline((0, 0), slope=1, color=canvas.GREY, linewidth=0.8, zorder=0)
    axes.set(xlabel="Normal quantile", ylabel="Effect over its SD")
    canvas.legend(axes)
