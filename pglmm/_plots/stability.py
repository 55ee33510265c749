"""Selection frequencies: `plot_stability`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pglmm._errors import InputError
from pglmm._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TERMS = 40
_KINDS = {"fixed": "Fixed effect", "random": "Random slope"}


def plot_stability(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Figure":
    """Draw how often each fixed effect and each slope was selected.

    Parameters
    ----------
    table : DataFrame
        From `stability_selection`, or some of its rows. The 40 most often selected are drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"fixed": [0.2, 1.0], "random": [0.0, 0.6]}, index=["age", "dose"])
    >>> [label.get_text() for label in plot_stability(table).axes[0].get_yticklabels()]
    ['dose', 'age']
    """
    from pglmm._plots import canvas

    shares = _shares(table)
    order = np.lexsort((-shares.sum(axis=1), -shares.max(axis=1)))[:_MOST_TERMS]
    figure, axes = canvas.single(ax, (5.5, 1.5 + 0.24 * len(order)))
    places = np.arange(len(order))
    for j, label in enumerate(_KINDS.values()):
        axes.barh(
            places + 0.38 * (j - 0.5), shares[order, j], 0.36, color=canvas.COLOURS[j], label=label
        )
    axes.set_yticks(places, [canvas.short(name) for name in table.index[order]], **canvas.VERBATIM)
    axes.set(xlim=(0, 1), ylim=(len(order) - 0.4, -0.6), xlabel="Share of fits that selected it")
    axes.set_axisbelow(True)
    axes.grid(axis="x", color="0.9")
    axes.legend(
        fontsize=canvas.SMALL, frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1)
    )
    if ax is None and (sentences := _sentences(table)):
        canvas.caption(figure, sentences)
    return figure


def _shares(table: pd.DataFrame) -> Array:
    if isinstance(table, pd.DataFrame) and len(table) and set(_KINDS) <= set(table.columns):
        shares = table[list(_KINDS)].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
        if ((shares >= 0) & (shares <= 1)).all():
            return shares
    raise InputError(
        "table must be as from stability_selection: a DataFrame with at least one row, and shares "
        "from 0 to 1 in the columns 'fixed' and 'random'."
    )


def _sentences(table: pd.DataFrame) -> list[str]:
    facts, sentences = table.attrs, []
    if count := facts.get("n_resamples"):
        drawn = facts.get("by_group")
        half = f"the groups of {drawn}" if drawn else "each group's rows"
        sentences.append(f"{count} resamples, each of half of {half}.")
    if failed := facts.get("n_failed"):
        sentences.append(f"{failed} failed.")
    if unconverged := facts.get("n_unconverged"):
        sentences.append(f"{unconverged} did not converge.")
    if len(table) > _MOST_TERMS:
        sentences.append(f"The {_MOST_TERMS} most often selected of {len(table):,} terms.")
    return sentences
