"""Divide rows into parts that respect their groups."""

from dataclasses import dataclass

import numpy as np

from pglmm._data.grouping import Grouping
from pglmm._errors import InputError, listing
from pglmm._formula.terms import unordered
from pglmm._types import Indices


@dataclass(frozen=True, eq=False)
class Splitter:
    """Divides the groups of one factor if `whole`, and otherwise the rows of each of them."""

    grouping: Grouping
    whole: bool

    @classmethod
    def choose(cls, groupings: list[Grouping], by_group: object) -> "Splitter":
        if isinstance(by_group, bool | np.bool_):
            return cls(groupings[0] if by_group else finest(groupings), bool(by_group))
        for each in groupings:
            if isinstance(by_group, str) and unordered(each.name) == unordered(by_group):
                return cls(each, True)
        raise InputError(
            "by_group must be True, False or a grouping factor of the formula "
            f"({listing(each.name for each in groupings)}), not {by_group!r}."
        )

    @property
    def n_groups(self) -> int:
        return self.grouping.groups.count

    def deal(self, parts: int, rng: np.random.Generator) -> Indices:
        """Each row's part. The groups, or each group's rows, are shuffled and dealt like cards."""
        codes = self.grouping.groups.codes
        turns = rng.permutation(self.n_groups)[codes]
        if not self.whole:
            turns = np.argsort(np.lexsort((rng.permutation(len(codes)), turns)))
        return turns % parts


def finest(groupings: list[Grouping]) -> Grouping:
    """The factor with the most groups. To divide each of them divides any that they nest in."""
    return max(groupings, key=lambda each: each.groups.count)
