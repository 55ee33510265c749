"""The models that a selection chooses among."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pglmm._types import Indices, Mask

FIXED = -1
NO_PARTNER = -1

Members: TypeAlias = frozenset[int]  # a model, as the numbers of its effects


@dataclass(frozen=True, eq=False)
class Effect:
    """Columns that enter a model together: a fixed term, or a random one of a grouping factor."""

    factor: int  # FIXED, or the position of the grouping factor
    columns: Indices  # of X, or of that factor's Z
    needs: Members = frozenset()  # what must be in the model beside it
    partner: int = NO_PARTNER  # for a slope, the fixed effect of the same term
    is_level: bool = False  # an intercept or a baseline, whose size depends on the units


class ModelSpace:
    """Every effect of the formula. Those in `forced`, and what they need, are in every model."""

    def __init__(self, effects: Sequence[Effect], forced: Iterable[int]) -> None:
        self.effects = tuple(effects)
        self.always = self.with_needs(forced)
        self.is_candidate = np.ones(len(effects), dtype=bool)
        self.is_candidate[list(self.always)] = False
        self.factor = np.array([effect.factor for effect in effects], dtype=int)
        self.partner = np.array([effect.partner for effect in effects], dtype=int)
        self.is_fixed: Mask = self.factor == FIXED
        slopes = self.is_candidate & ~self.is_fixed
        self.n_fixed, self.n_slopes = int(self.is_candidate.sum() - slopes.sum()), int(slopes.sum())
        self.slopes_of = Counter(self.partner[slopes].tolist())  # the candidates beside each effect
        self.dependent = [i for i, effect in enumerate(effects) if effect.needs]
        self._owners: dict[int, dict[int, int]] = {}
        for i, effect in enumerate(effects):
            self._owners.setdefault(effect.factor, {}).update(
                dict.fromkeys(effect.columns.tolist(), i)
            )

    def owners(self, factor: int, width: int) -> Indices:
        """The effect of each column, fixed or of one grouping factor; -1 where there is none."""
        return np.array(
            [self._owners.get(factor, {}).get(j, -1) for j in range(width)], dtype=np.intp
        )

    def holding(self, factor: int, columns: Mask) -> list[int]:
        """The effects, fixed or of one grouping factor, that have any of these columns."""
        owners = self._owners.get(factor, {})
        return [owners[j] for j in np.flatnonzero(columns).tolist() if j in owners]

    def with_needs(self, members: Iterable[int]) -> Members:
        found = frozenset(members)
        wider = found.union(*(self.effects[i].needs for i in found))
        return found if wider == found else self.with_needs(wider)

    def without(self, members: Members, dropped: Members) -> Members:
        """The model less these effects, and less those that need them."""
        orphans = frozenset(i for i in members - dropped if self.effects[i].needs & dropped)
        return self.without(members - dropped, orphans) if orphans else members - dropped

    def mask(self, members: Members) -> Mask:
        inside = np.zeros(len(self.effects), dtype=bool)
        inside[list(members)] = True
        return inside

    def has_partner(self, inside: Mask) -> Mask:
        """Which effects are slopes whose fixed effect is marked `inside`."""
        return (self.partner != NO_PARTNER) & inside[self.partner]

    def of_factor(self, members: Iterable[int], factor: int) -> list[int]:
        """The members that are fixed, or are random effects of one grouping factor, in order."""
        return sorted(i for i in members if self.effects[i].factor == factor)

    def columns(self, effects: Sequence[int]) -> tuple[Indices, Indices]:
        """The columns of these effects, and how many each has."""
        each = [self.effects[i].columns for i in effects]
        sizes = np.array([len(columns) for columns in each], dtype=int)
        return np.concatenate([np.zeros(0, dtype=int), *each]), sizes
