"""A covariate's effect on the mean response, and a forest plot of the fixed effects."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from pglmm._data.design import Design
from pglmm._data.values import label_text
from pglmm._errors import InputError
from pglmm._plots import canvas
from pglmm._results.margins import Margins
from pglmm._types import Array

_POINTS, _MOST_ROWS, _MOST_LEVELS = 41, 50, 40
_MOST_MARKS, _LONGEST_NAME = 500, 56  # an interaction's name holds two factors and their levels
_DODGE = 0.5  # of the space between two levels, shared by the sets of points


def plot_effect(margins: Margins, term: str, by: str | None, at: object, ax: Axes | None) -> Figure:
    """`Fit.plot_effect`."""
    held, column = margins.held(at), margins.grid.column(term, "term")
    is_curve = term not in margins.grid.levels
    if is_curve and term not in held:
        held[term] = pd.Series(np.linspace(column.min(), column.max(), _POINTS))
    table = margins.means(term, [] if by is None else [by], held)
    others = [name for name in table.index.names if name != term]
    sets = list(table.groupby(others, sort=False)) if others else [((), table)]
    if len(sets) > len(canvas.COLOURS) or (not is_curve and len(sets[0][1]) > _MOST_LEVELS):
        raise InputError("That is too many levels to tell apart in a plot. Choose some with at.")
    figure, axes = canvas.single(ax, (5.5, 3.8))
    for i, (key, own) in enumerate(sets):
        x, colour = own.index.get_level_values(term), canvas.COLOURS[i]
        label = canvas.short(", ".join(map(_text, key)))
        if is_curve:
            axes.fill_between(x, own["lower"], own["upper"], color=colour, alpha=0.18, linewidth=0)
            axes.plot(x, own["estimate"], color=colour, linewidth=1.6, label=label)
        else:
            places = np.arange(len(x)) + _DODGE * (i - (len(sets) - 1) / 2) / len(sets)
            axes.vlines(places, own["lower"], own["upper"], color=colour, linewidth=1.3)
            axes.plot(places, own["estimate"], "o", color=colour, markersize=5, label=label)
            turn = 45 * (sum(len(_text(each)) + 2 for each in x) > 60)
            labels = [canvas.short(_text(each)) for each in x]
            axes.set_xticks(
                np.arange(len(x)),
                labels,
                rotation=turn,
                ha="right" if turn else "center",
                **canvas.VERBATIM,
            )
            axes.set_xlim(-0.5, len(x) - 0.5)
    if is_curve:
        _draw_rug(axes, column.to_numpy(dtype=float), held[term])
    if others:
        canvas.legend(axes, ", ".join(map(str, others)))
    axes.set_xlabel(canvas.short(term, 60), **canvas.VERBATIM)
    axes.set_ylabel(_of_mean(margins.design), **canvas.VERBATIM)
    averaged = "over the groups" if margins.marginal else "for a typical group"
    _title(axes, f"Means {averaged}, with {100 * margins.level:g}% intervals", table)
    return figure


def _draw_rug(axes: Axes, values: Array, drawn: pd.Series) -> None:
    """Where the data are: a curve through a gap rests on the model alone."""
    marks = np.unique(values[(drawn.min() <= values) & (values <= drawn.max())])
    marks, along = marks[canvas.evenly(len(marks), _MOST_MARKS)], axes.get_xaxis_transform()
    lines = LineCollection([[(x, 0), (x, 0.02)] for x in marks], color="0.3", lw=0.5)
    lines.set_transform(along)
    axes.add_collection(lines, autolim=False)


def _text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else label_text(value)


def _of_mean(design: Design) -> str:
    label, levels = canvas.short(design.response.label, 30), design.response.levels
    if design.response.categories is not None:
        return f"Probability of each {label}"
    if design.likelihood.family != "binomial":
        return f"Mean of {label}"
    if design.response.label.startswith("cbind("):
        return "Probability of a success"
    return f"Probability of {label}" + (f" = {canvas.short(levels[1])}" if levels else "")


def _title(axes: Axes, text: str, table: pd.DataFrame) -> None:
    axes.set_title(
        text + "\nthat ignore the selection" * ("note" in table.attrs), fontsize=canvas.NORMAL
    )


def plot_coefficients(
    design: Design, table: pd.DataFrame, level: float, ratio: str | None, ax: Axes | None
) -> Figure:
    """`Fit.plot_coefficients`, from `Fit.coefficients`. `ratio` names an exponentiated effect."""
    is_intercept = dict(zip(design.fixed.names, design.fixed.is_intercept, strict=True))
    terms = table[[not is_intercept[name] for name in table.index]]
    shown = terms[terms.index.isin(terms["statistic"].abs().nlargest(_MOST_ROWS).index)]
    labels = [canvas.short(name, _LONGEST_NAME) for name in shown.index]
    width = max(5.5, 4 + 0.06 * max(map(len, labels), default=0))
    figure, axes = canvas.single(ax, (width, 1.3 + 0.26 * max(len(shown), 2)))
    if shown.empty:
        canvas.say(axes, "The model has only an intercept.")
        return figure
    y = np.arange(len(shown))
    axes.hlines(y, shown["lower"], shown["upper"], color=canvas.BLUE, linewidth=1.3)
    axes.plot(shown["estimate"], y, "o", color=canvas.BLUE, markersize=4.5)
    axes.axvline(1.0 if ratio else 0.0, color=canvas.GREY, linewidth=0.8, zorder=0)
    if ratio:
        axes.set_xscale("log")
        decades = np.ptp(np.log10(axes.get_xlim()))
        if decades < 0.8:
            # Each of these steps divides 1, which must have its label.
            axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
        elif decades < 3:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_locator(NullLocator())
    canvas.label_rows(axes, labels)
    axes.set_yticks(y, labels, **canvas.VERBATIM)
    axes.set_xlabel(ratio.capitalize() if ratio else f"Effect {canvas.link_scale(design)}")
    which = (
        f"The {len(shown)} clearest of {len(terms)} effects"
        if len(shown) < len(terms)
        else "Fixed effects"
    )
    _title(axes, f"{which}, with {100 * level:g}% intervals", table)
    return figure
