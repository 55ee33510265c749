"""A known covariance K among a factor's groups: their effects are F u, where F F' = K."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pglmm._types import Array

_LEAST_SHARE = 1e-9  # of the largest eigenvalue: a direction with less has no variance


@dataclass(frozen=True, eq=False)
class Kinship:
    """F is turned so that F' diag(sizes) F = diag(spectrum). K has a mean diagonal of one.

    So where the groups' information is in proportion to their sizes, as for the intercepts of a
    Gaussian response, the posterior of u is independent too.
    """

    root: Array  # (groups, rank) F
    sizes: Array  # (groups,) their total weights
    spectrum: Array  # (rank,)

    @classmethod
    def of(cls, matrix: Array, sizes: Array) -> "Kinship":
        scales = np.sqrt(sizes)
        values, vectors = linalg.eigh(matrix * scales * scales[:, None], driver="evd")
        kept = values > _LEAST_SHARE * values[-1]
        root = vectors[:, kept] * np.sqrt(values[kept]) / scales[:, None]
        return cls(np.ascontiguousarray(root), sizes, values[kept])

    @cached_property
    def matrix(self) -> Array:
        return self.root @ self.root.T

    @cached_property
    def squares(self) -> Array:
        return self.root**2

    @property
    def is_identity(self) -> bool:
        return bool(np.abs(self.matrix - np.eye(len(self.root))).max() < 1e-6)

    def whitened(self, effects: Array) -> Array:
        """The u of (groups, k) effects."""
        return self.root.T @ (effects * self.sizes[:, None]) / self.spectrum[:, None]

    def solve(self, effects: Array) -> Array:
        """K^-1 effects, by a generalised inverse."""
        return self.sizes[:, None] * (self.root @ (self.whitened(effects) / self.spectrum[:, None]))
