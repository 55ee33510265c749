"""A caterpillar plot of the random effects."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from pglmm import _checks as check
from pglmm._errors import InputError
from pglmm._plots import canvas
from pglmm._results.result import Result
from pglmm._results.tables import named_draws
from pglmm._solvers.modes import find_mode
from pglmm._threads import numerical_work
from pglmm._types import Array, Indices

_MOST_GROUPS, _MOST_TERMS, _MOST_COLUMNS = 40, 12, 4


def plot_ranef(
    result: Result, factor: str | None, level: float = 0.95, ax: object = None
) -> Figure:
    """`Fit.plot_ranef`."""
    i, level = result.design.position(factor), check.number("level", level, 0, 1)
    design = result.design
    table = result.ranef(factor).iloc[: len(design.random[i].levels)]  # without relatives
    alive = np.flatnonzero(result.scale.gamma(result.estimate.theta, i).any(axis=1))
    if ax is not None and len(alive) > 1:
        raise InputError(f"ax holds one panel, and this plot has {len(alive)}: one for each term.")
    if not len(alive):
        return canvas.only_message("These random effects have no variance, so all are zero.", ax)
    terms = alive[:_MOST_TERMS]
    columns = min(len(terms), _MOST_COLUMNS)
    rows = -(-len(terms) // columns)
    order = np.argsort(table.iloc[:, terms[0]].to_numpy(), kind="stable")
    groups = order[canvas.evenly(len(order), min(_MOST_GROUPS, 60 // rows))]
    modes = table.to_numpy()[np.ix_(groups, terms)]

    tails = np.array([1 - level, 1 + level]) / 2
    # A Gaussian response has a normal posterior, whose exact quantiles beat those of its draws.
    if result.estimate.engine != "mcecm" or design.problem.likelihood.is_normal:
        sd = _conditional_sd(result, i, groups, terms)
        bounds, origin = modes + special.ndtri(tails)[:, None, None] * sd, "conditional variances"
    else:
        values = named_draws(design, result.with_draws.estimate).values[:, :, groups, : len(terms)]
        bounds, origin = np.quantile(values, tails, axis=(0, 1)), "draws"

    size = (max(1.2 + 1.6 * columns, 4.5), 1.0 + rows * (0.7 + 0.135 * max(len(groups), 5)))
    figure, grid = canvas.panels(rows, columns, size, sharey=True, ax=ax)
    y = np.arange(len(groups))
    panels: list[Axes] = grid.ravel().tolist()
    for j, axes in enumerate(panels):
        if j >= len(terms):
            axes.remove()
            continue
        axes.hlines(y, *bounds[:, :, j], color=canvas.BLUE, linewidth=1.1)
        axes.plot(modes[:, j], y, "o", color=canvas.BLUE, markersize=3.2)
        axes.axvline(0, color=canvas.GREY, linewidth=0.8, zorder=0)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        name = canvas.short(table.columns[terms[j]], 20)
        axes.set_title(name, fontsize=canvas.NORMAL, **canvas.VERBATIM)
    for axes in grid[:, 0]:
        axes.set_yticks(y, [canvas.short(x) for x in table.index[groups]], **canvas.VERBATIM)
        axes.set_ylabel(canvas.short(design.random[i].name), **canvas.VERBATIM)
        axes.set_ylim(-0.7, len(y) - 0.3)
    if ax is not None:
        grid[0, 0].set_xlabel(
            "Random effect" + f", {len(groups)} of {len(order)}" * (len(groups) < len(order))
        )
        return figure
    figure.supxlabel("Random effect", fontsize=canvas.NORMAL)

    notes = [f"Conditional modes, with {100 * level:g}% intervals from the {origin}."]
    if len(groups) < len(order):
        unit = "columns" if design.source.is_blocks else "groups"
        notes.append(f"Showing {len(groups)} of {len(order)} {unit}, evenly spaced in rank.")
    if len(terms) < len(alive):
        notes.append(f"Showing {len(terms)} of the {len(alive)} terms that have a variance.")
    canvas.caption(figure, notes)
    return figure


def _conditional_sd(result: Result, i: int, levels: Indices, terms: Indices) -> Array:
    """(levels, terms): each effect is c'u for some c, so given theta its variance is c'H^-1 c."""
    design, theta = result.design, result.estimate.theta
    gamma, own = design.problem.gammas(theta)[i], design.random[i].effects
    to_user, q = design.y_scale * own.transform.toarray()[terms], len(own.names)
    with numerical_work():
        mode = find_mode(design.problem, theta)
        part = next(part for part in mode.loadings.parts if part.term == i)
        sd = np.empty((len(levels), len(terms)))
        for k, level in enumerate(levels):
            # A block's levels are the rows of one group's Gamma; a factor's are the groups.
            group, row = divmod(level * q, len(gamma))
            share = part.groups.unmixed(1.0 * (np.arange(part.groups.count) == group))
            c = np.zeros((mode.loadings.size, len(terms)))
            c[part.where] = np.kron(
                share[:, None], (to_user @ gamma[row : row + q, part.columns]).T
            )
            sd[k] = np.sqrt((c * mode.precision.solve(c)).sum(axis=0))
    return sd
