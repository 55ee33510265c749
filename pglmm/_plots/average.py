"""The probabilities of an average's terms, beside their sizes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pglmm._data.standardise import moments
from pglmm._plots import canvas
from pglmm._results.average import AverageResult

_MOST_TERMS, _MOST_ROWS = 20, 40
_SHIFT = 0.2  # of a row, between a term's fixed effect and its slope


def plot_average(result: AverageResult, level: float) -> Figure:
    """`Average.plot`."""
    table, design = result.inclusion(), result.design
    if table.empty:
        return canvas.only_message("The model has only intercepts.")
    terms = table.loc[
        table.max(axis=1).sort_values(ascending=False, kind="stable").index[:_MOST_TERMS]
    ]
    sizes = _sizes(result, level)
    rows = [
        (term, column)
        for term in terms.index
        for column in sizes.index[sizes["term"] == term].tolist() or [term]
    ]
    of_terms, labels = map(list, zip(*rows[:_MOST_ROWS], strict=True))
    figure, grid = canvas.panels(1, 2, (7.6, 1.6 + 0.26 * max(len(labels), 3)), sharey=True)
    _draw_bars(grid[0, 0], terms.loc[of_terms])
    axes, shown, y = grid[0, 1], sizes.reindex(labels), np.arange(len(labels))
    axes.hlines(y, shown["lower"], shown["upper"], color=canvas.BLUE, linewidth=1.3)
    axes.plot(shown["mean"], y, "o", color=canvas.BLUE, markersize=4)
    axes.axvline(0, color=canvas.GREY, linewidth=0.8, zorder=0)
    axes.locator_params(axis="x", nbins=6)  # more would touch
    axes.set_xlabel("Fixed effect if in, " + canvas.link_scale(design))
    canvas.label_rows(grid[0, 0], labels)
    notes = [
        f"Posterior means and {100 * level:g}% intervals, for a level or for one SD of a column."
    ]
    if len(set(of_terms)) < len(of_terms):
        notes.append("A term's columns share one probability.")
    if len(set(of_terms)) < len(table):
        notes.append(f"Showing the likeliest {len(set(of_terms))} of {len(table)} terms.")
    canvas.caption(figure, notes)
    return figure


def _sizes(result: AverageResult, level: float) -> pd.DataFrame:
    design, shown = result.design, result.scale.shown
    table = result.conf_int(level, given_included=True)
    table["mean"] = result.coefficients.where(result.column_is_in()).mean()
    X = design.rows.X[:, shown]
    mean, sd = moments(X, design.response.weights)
    is_level = np.isclose(sd**2, mean * (1 - mean))  # as only a column of zeros and ones has
    table = table.mul(np.where(is_level, 1.0, sd), axis=0)
    return table.assign(term=np.array(design.fixed.units.names)[design.fixed.units.of[shown]])


def _draw_bars(axes: Axes, terms: pd.DataFrame) -> None:
    y = np.arange(len(terms))
    has_slope = terms["random"].to_numpy() > 0
    axes.barh(
        y - _SHIFT * has_slope, terms["fixed"], 2 * _SHIFT, color=canvas.BLUE, label="Fixed effect"
    )
    if has_slope.any():
        axes.barh(y + _SHIFT, terms["random"], 2 * _SHIFT, color=canvas.RED, label="Random slope")
        axes.legend(
            fontsize=canvas.SMALL, frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1)
        )
    axes.axvline(0.5, color=canvas.GREY, linewidth=0.8, linestyle=":", zorder=0)
    axes.set_xlim(0, 1)
    axes.set_xlabel("Probability of being in the model")
