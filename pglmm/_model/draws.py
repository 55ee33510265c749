"""Draws from the posterior over models, on the standardised scale. Chains follow one another."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pglmm._types import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class EffectDraws:
    """One factor's random effects: a row for each draw and each column that is in it."""

    draw: Indices  # (M,)
    column: Indices  # (M,)
    values: NDArray[np.float32]  # (M, K)

    @cached_property
    def _order(self) -> tuple[Indices, Indices]:
        order = np.argsort(self.draw, kind="stable")
        return order, self.draw[order]

    def at(self, draw: int, q: int) -> Array:
        """(K, q)."""
        (order, draws), full = self._order, np.zeros((self.values.shape[1], q))
        rows = order[slice(*draws.searchsorted([draw, draw + 1]))]
        full[:, self.column[rows]] = self.values[rows].T
        return full

    def total(self, q: int) -> Array:
        """(K, q), over the draws."""
        total = np.zeros((q, self.values.shape[1]))
        for column in np.unique(self.column):
            total[column] = self.values[self.column == column].sum(axis=0, dtype=float)
        return total.T


@dataclass(frozen=True, eq=False)
class ModelDraws:
    chains: int
    inside: Mask  # (draws, effects)
    variances: Array  # (draws, effects), zero but for the random effects that are inside
    scales: Array  # (draws,) of the fixed effects' prior, relative to the largest
    beta: Array  # (draws, p)
    extras: Array  # (draws, the likelihood's own parameters)
    effects: list[EffectDraws]

    @classmethod
    def joined(cls, steps: Sequence["ModelDraws"]) -> "ModelDraws":
        """From the chains' states at each step."""
        effects = []
        for own in zip(*(step.effects for step in steps), strict=True):
            parts = [
                (each.draw * len(steps) + i, each.column, each.values) for i, each in enumerate(own)
            ]
            effects.append(EffectDraws(*map(np.concatenate, zip(*parts, strict=True))))
        names = ("inside", "variances", "scales", "beta", "extras")
        stacks = {name: np.stack([getattr(step, name) for step in steps], axis=1) for name in names}
        arrays = {name: np.concatenate(stack) for name, stack in stacks.items()}
        return cls(steps[0].chains, effects=effects, **arrays)

    def __len__(self) -> int:
        return len(self.beta)
