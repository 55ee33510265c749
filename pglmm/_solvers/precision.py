"""Factorisations of H = I + A'WA, the precision of the random effects given the data."""

from abc import ABC, abstractmethod

import numpy as np

from pglmm._solvers.loadings import Loadings, Part
from pglmm._solvers.stack import Stack
from pglmm._types import Array


class Precision(ABC):
    """H, factorised."""

    log_determinant: float
    error = 0.0  # the standard error of that, where it is estimated

    def __init__(self, parts: list[Part], weights: Array) -> None:
        self.parts, self.weights = parts, weights

    @abstractmethod
    def solve(self, v: Array) -> Array:
        """H^-1 v, for a vector or a matrix."""

    @abstractmethod
    def spread(self) -> list[Array]:
        """A H^-1 where A is not zero: for each part, an array shaped like its `values`."""

    def of_part(self, part: Part) -> "BlockPrecision":
        """As if this were the only part."""
        return BlockPrecision(part, self.weights)

    def variances(self) -> Array:
        """The diagonal of H^-1, which is I - A'W A H^-1."""
        pairs = zip(self.parts, self.spread(), strict=True)
        used = (part.groups.sum(part.values * each * self.weights[:, None]) for part, each in pairs)
        return 1 - np.concatenate([np.zeros(0), *(each.ravel() for each in used)])


class BlockPrecision(Precision):
    """One grouping factor: H is block diagonal."""

    def __init__(self, part: Part, weights: Array) -> None:
        super().__init__([part], weights)
        self.part = part
        self.blocks = Stack(part.groups.cross(part.values, part.values, weights))
        self.log_determinant = self.blocks.log_determinant

    def solve(self, v: Array) -> Array:
        return self.blocks.solve(v)

    def of_part(self, part: Part) -> "BlockPrecision":
        return self

    def spread(self) -> list[Array]:
        return [self.part.groups.apply(self.part.values, self.blocks.inverse)]

    def variances(self) -> Array:
        return self.blocks.inverse.diagonal(axis1=1, axis2=2).ravel()


class _DensePrecision(Precision):
    def __init__(self, loadings: Loadings, weights: Array, inner: Array) -> None:
        super().__init__(loadings.parts, weights)
        self.loadings = loadings
        self._inner = Stack(inner[None])
        self.log_determinant = self._inner.log_determinant

    def _on_pattern(self, full: Array) -> list[Array]:
        return [
            full[:, part.where]
            if part.groups.count == 1
            else np.take_along_axis(full, part.positions, axis=1)
            for part in self.loadings.parts
        ]


class ColumnPrecision(_DensePrecision):
    """Dense blocks with fewer columns than rows: factorise H itself."""

    def __init__(self, loadings: Loadings, weights: Array) -> None:
        scaled = loadings.dense * np.sqrt(np.abs(weights))[:, None]
        negative = scaled[weights < 0]
        inner = scaled.T @ scaled
        super().__init__(
            loadings, weights, inner - 2 * negative.T @ negative if len(negative) else inner
        )

    def solve(self, v: Array) -> Array:
        return self._inner.solve(v)

    def variances(self) -> Array:
        root = self._inner.root[0]
        return np.einsum("ij,ij->i", root, root)

    def spread(self) -> list[Array]:
        # An inverse and one product take half the time of triangular solves for every row.
        return self._on_pattern(self.loadings.dense @ self._inner.inverse[0])


class RowPrecision(_DensePrecision):
    """Dense blocks with more columns than rows: factorise I + W^1/2 A A' W^1/2."""

    def __init__(self, loadings: Loadings, weights: Array) -> None:
        self.root_weights = np.sqrt(weights)
        scales = np.outer(self.root_weights, self.root_weights)
        super().__init__(loadings, weights, loadings.outer * scales)

    def _marginal_solve(self, v: Array) -> Array:
        """(W^-1 + A A')^-1 v."""
        return (self.root_weights * self._inner.solve((self.root_weights * v.T).T).T).T

    def solve(self, v: Array) -> Array:
        dense = self.loadings.dense
        return v - dense.T @ self._marginal_solve(dense @ v)

    def spread(self) -> list[Array]:
        dense, outer = self.loadings.dense, self.loadings.outer
        return self._on_pattern(dense - self._marginal_solve(outer).T @ dense)
