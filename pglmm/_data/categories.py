"""R's functions that make categories. Their results may have levels that no row holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pglmm import _checks as check
from pglmm._data.contrasts import contrast_named
from pglmm._data.settings import Setting, as_switch, as_tuple, as_vector
from pglmm._data.values import Factor, label_text, level_codes
from pglmm._errors import InputError, listing, suggestion
from pglmm._types import Array, Indices

_MOST_INTERVALS = 10_000  # far more than a model can use
_WIDENING = 1e-3  # of the range, by which R's cut moves the outer breaks to take in the extremes
_MOST_DIGITS = 17  # these tell any two floats apart


def factor(
    x: Factor,
    levels: Setting | None = None,
    labels: Setting | None = None,
    *,
    ordered: Setting | None = None,
    ref: Setting | None = None,
) -> Factor:
    if levels is not None:
        wanted = pd.Index(as_tuple(levels), dtype=object)
        if wanted.has_duplicates:
            raise InputError("a level is given twice")
        codes = level_codes(wanted, x)
        if len(absent := np.unique(x.codes[codes < 0])):
            raise InputError(f"levels lacks {listing(x.levels[absent])}. Add it, or drop its rows")
        x = replace(x, codes=codes, levels=wanted)
    if labels is not None:
        x = _relabelled(x, labels)
    if ordered is not None:
        x = replace(x, contrast="poly" if as_switch("ordered", ordered) else "treatment")
    return x if ref is None else _with_first(x, _position(x, ref))


def ordered(x: Factor, levels: Setting | None = None, labels: Setting | None = None) -> Factor:
    return factor(x, levels, labels, ordered=True)


def with_contrast(
    x: Factor,
    contr: Setting | None = None,
    *,
    ref: Setting | None = None,
    levels: Setting | None = None,
) -> Factor:
    """`C`."""
    x = factor(x, levels, ref=ref)
    return x if contr is None else replace(x, contrast=contrast_named(str(contr)))


def relevel(x: Factor, ref: Setting) -> Factor:
    """As in R, a number is the level's position."""
    if not isinstance(ref, float):
        return _with_first(x, _position(x, ref))
    if ref not in range(1, len(x.levels) + 1):
        raise InputError(
            f"a number as ref is a position, from 1 to {len(x.levels)}. For the label write "
            f"ref='{ref:g}'"
        )
    return _with_first(x, int(ref) - 1)


def _position(x: Factor, level: Setting) -> int:
    position = int(level_codes(x.levels, Factor(np.zeros(1, int), pd.Index([level])))[0])
    if position < 0:
        text = label_text(level)
        raise InputError(f"there is no level {text!r}." + suggestion(text, x.levels))
    return position


def _with_first(x: Factor, position: int) -> Factor:
    return x.reordered(np.argsort(np.arange(len(x.levels)) != position, kind="stable"))


def _relabelled(x: Factor, labels: Setting) -> Factor:
    """Levels that get the same label are merged."""
    if len(as_tuple(labels)) != len(x.levels):
        raise InputError(f"labels must have one entry for each of the {len(x.levels)} levels")
    codes, levels = pd.factorize(pd.Index(as_tuple(labels), dtype=object))
    return replace(x, codes=codes[x.codes], levels=pd.Index(levels))


def interaction(
    *parts: Factor, drop: Setting = True, sep: Setting = ".", lex_order: Setting = False
) -> Factor:
    """The combinations that occur, whatever `drop` is. The first part varies fastest."""
    if not parts:
        raise InputError("it needs a column")
    step = 1 if as_switch("lex.order", lex_order) else -1
    stacked = np.column_stack([part.codes for part in parts[::step]])
    cells, codes = np.unique(stacked, axis=0, return_inverse=True)
    texts = [[label_text(level) for level in part.levels.tolist()] for part in parts]
    levels = pd.Index(
        [str(sep).join(map(list.__getitem__, texts, cell[::step])) for cell in cells.tolist()]
    )
    if levels.has_duplicates:
        twice = listing(levels[levels.duplicated()])
        raise InputError(f"several combinations are labelled {twice}. Give another sep")
    return Factor(codes.ravel(), levels)


@dataclass(frozen=True, eq=False)
class Cut:
    """R's `cut`, with its breaks fixed."""

    breaks: Array
    right: bool
    include_lowest: bool
    intervals: Factor  # one row for each
    as_numbers: bool
    from_range: bool

    @classmethod
    def learn(
        cls,
        x: Array,
        breaks: Setting,
        labels: Setting | None = None,
        include_lowest: Setting = False,
        right: Setting = True,
        dig_lab: Setting = 3,
        ordered_result: Setting = False,
    ) -> "Cut":
        edges = np.sort(as_vector("breaks", breaks))
        if from_range := len(edges) == 1:
            count = check.integer("breaks", edges[0].item(), 2, _MOST_INTERVALS)
            edges = np.linspace(x.min(), x.max(), count + 1)
            edges[[0, -1]] += np.array([-1, 1]) * _WIDENING * np.ptp(x)
        if len(np.unique(edges)) < len(edges):
            raise InputError("the breaks are not distinct")
        right, lowest = as_switch("right", right), as_switch("include.lowest", include_lowest)
        digits = check.integer("dig.lab", dig_lab, 1, _MOST_DIGITS)
        names = pd.Index(_interval_names(edges, right, lowest, digits))
        intervals = factor(
            Factor(np.arange(len(names)), names),
            labels=None if labels is False else labels,
            ordered=ordered_result,
        )
        return cls(edges, right, lowest, intervals, labels is False, from_range)

    def positions(self, x: Array) -> Indices:
        """Each value's interval: -1 below the first, and their number above the last."""
        found = np.searchsorted(self.breaks, x, "left" if self.right else "right") - 1
        if self.include_lowest:
            end, interval = (0, 0) if self.right else (-1, len(self.breaks) - 2)
            found[x == self.breaks[end]] = interval
        return found


def _interval_names(edges: Array, right: bool, lowest: bool, digits: int) -> Sequence[str]:
    for shown in range(digits, _MOST_DIGITS + 1):
        texts = [f"{edge + 0:.{shown}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    opening, closing = ([bracket] * (len(edges) - 1) for bracket in ("(]" if right else "[)"))
    if lowest:
        opening[0], closing[-1] = "[", "]"
    return [f"{opening[i]}{texts[i]},{texts[i + 1]}{closing[i]}" for i in range(len(opening))]
