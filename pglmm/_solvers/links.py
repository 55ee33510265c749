"""Which effects of the other factors each group of the largest factor shares a row with.

The Schur complement is block diagonal where the links leave sets of effects apart, as when factors
are nested. Its blocks lie one after another in a flat array.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pglmm._compiled import compiled
from pglmm._model.groups import Groups
from pglmm._solvers.loadings import Part
from pglmm._types import Array, Indices

MOST_CONNECTED = 6_000  # effects in one block: its inverse takes seconds, and 300 MB
_FEW = 64  # so few effects are one block, whatever their links


class Pattern(NamedTuple):
    """Entry (i, j) of a block-diagonal matrix is at `row[i] + column[j]`, if in one `block`."""

    block: Indices
    row: NDArray[np.uintp]  # unsigned, which spares a loop the test for a negative index
    column: NDArray[np.uintp]


class Links:
    """The pattern of B, where H = [[D, B], [B', C]] and D is the first part's."""

    def __init__(self, parts: Sequence[Part]) -> None:
        first, *rest = parts
        self.size, groups = sum(part.size for part in rest), first.groups
        # (N, c): where each row's entries stand among the effects of the rest.
        self.positions = np.hstack([part.positions for part in rest]) - first.size
        self.starts = np.zeros(groups.count + 1, dtype=np.intp)  # of each group's links
        self.slots = np.empty_like(self.positions)  # the link of each entry
        columns, labels = np.empty(self.slots.size, dtype=np.intp), np.arange(self.size)
        _link(groups.order, groups.starts, self.positions, self.starts, self.slots, columns, labels)
        self.columns = columns[: self.starts[-1]].copy()  # the effect at the far end of each link
        self.groups = Groups(np.repeat(np.arange(groups.count), np.diff(self.starts)), groups.count)
        self.is_exact = bool(np.bincount(labels).max() <= MOST_CONNECTED)
        if not self.is_exact:  # the blocks only precondition: one for each level
            widths = np.concatenate([np.full(part.groups.count, part.width) for part in rest])
            labels = np.repeat(np.arange(len(widths)), widths)
        elif self.size <= _FEW:
            labels[:] = 0
        self._arrange(labels)

    def _arrange(self, labels: Indices) -> None:
        """Put blocks of one size together."""
        sizes = np.bincount(labels)[labels]
        self.order = np.lexsort((labels, sizes))
        places, ends = np.argsort(self.order), np.cumsum(sizes[self.order])
        first = np.full(len(labels), len(labels))
        np.minimum.at(first, labels, places)
        rows, columns = ends[places] - sizes, places - first[labels]
        self.pattern = Pattern(labels, rows.astype(np.uintp), columns.astype(np.uintp))
        self.ends = Pattern._make(each[self.columns] for each in self.pattern)  # link by link
        self.by_effect = np.argsort(self.columns, kind="stable")
        self.entries = int(ends[-1])
        self._sizes = np.unique(sizes, return_counts=True)

    def stacks(self, flat: Array) -> Iterator[tuple[Indices, Array]]:
        """For each size of block: the effects, and a view of the blocks as (count, size, size)."""
        effect = entry = 0
        for size, count in zip(*self._sizes, strict=True):
            blocks = flat[entry : entry + count * size].reshape(-1, size, size)
            yield self.order[effect : effect + count], blocks
            effect, entry = effect + count, entry + count * size


def links_of(parts: Sequence[Part]) -> Links:
    """They change only with the widths of the parts, so the last are kept."""
    key, memory = [(part.groups, part.width) for part in parts], parts[0].groups.memory
    if memory.get("links", (None,))[0] != key:
        memory["links"] = key, Links(parts)
    return memory["links"][1]


@compiled
def _leader(labels: Indices, i: int) -> int:
    while labels[i] != i:
        labels[i] = labels[labels[i]]
        i = labels[i]
    return i


@compiled
def _link(
    order: Indices,
    bounds: Indices,
    positions: Indices,
    starts: Indices,
    slots: Indices,
    columns: Indices,
    labels: Indices,
) -> None:
    """Fill the last four. Effects that are connected through a group get one label."""
    slot_of, count = np.full(len(labels), -1), 0
    for k in range(len(bounds) - 1):
        for place in range(bounds[k], bounds[k + 1]):
            for c in range(positions.shape[1]):
                effect = positions[order[place], c]
                if slot_of[effect] < starts[k]:
                    slot_of[effect], columns[count] = count, effect
                    labels[_leader(labels, effect)] = _leader(labels, columns[starts[k]])
                    count += 1
                slots[order[place], c] = slot_of[effect]
        starts[k + 1] = count
    for effect in range(len(labels)):
        labels[effect] = _leader(labels, effect)
