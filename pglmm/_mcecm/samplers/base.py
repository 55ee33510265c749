"""The interface between the E-step and a sampler."""

from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np

from pglmm._mcecm.whitening import Whitened
from pglmm._types import Array, Mask

CHAINS = 2

Statistics: TypeAlias = dict[str, Array | Mask]  # only "diverging" is a mask


@dataclass(frozen=True, eq=False)
class Chains:
    """Draws of the whitened effects, and the sampler's statistics under ArviZ's names."""

    u: Array  # (groups, r, CHAINS * length), one chain after the other
    statistics: Statistics = field(default_factory=dict)  # each (CHAINS, length)


class Sampler(Protocol):
    def draw(self, target: Whitened, length: int, rng: np.random.Generator) -> Chains:
        """`CHAINS` independent chains of `length` draws each, after burn-in."""


class NormalSampler:
    """Independent draws, which are exact for a Gaussian response."""

    def draw(self, target: Whitened, length: int, rng: np.random.Generator) -> Chains:
        u = rng.standard_normal((*target.mean.shape, CHAINS * length))
        return Chains(u, {"lp": -0.5 * (u**2).sum(axis=(0, 1)).reshape(CHAINS, length)})
