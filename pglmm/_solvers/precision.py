"""Factorisations of H = I + A'WA, the precision of the random effects given the data."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import blas

from pglmm._model.kinship import Kinship
from pglmm._solvers.loadings import Loadings, Part
from pglmm._solvers.stack import Stack
from pglmm._types import Array

_LEAST_WEIGHT = 1e-100  # a row with none can then be divided by its root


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
        """A H^-1 where A is not zero: for each part, an array shaped like its `values`.

        With a kinship, that is summed along the row's own row of F.
        """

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


class SpectralPrecision(Precision):
    """One effect with a kinship, whose groups' information is `ratio` times their sizes."""

    def __init__(self, part: Part, kinship: Kinship, weights: Array, ratio: float) -> None:
        super().__init__([part], weights)
        self.kinship, self._variances = kinship, 1 / (1 + ratio * kinship.spectrum)
        self.log_determinant = float(np.log1p(ratio * kinship.spectrum).sum())
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("the precision is not positive definite")

    def solve(self, v: Array) -> Array:
        return (self._variances * v.T).T

    def spread(self) -> list[Array]:
        part = self.parts[0]
        return [part.values * (self.kinship.squares @ self._variances)[part.groups.codes, None]]

    def variances(self) -> Array:
        return self._variances


class _DensePrecision(Precision):
    def __init__(self, loadings: Loadings, weights: Array, inner: Array) -> None:
        super().__init__(loadings.parts, weights)
        self.loadings = loadings
        self._inner = Stack(inner[None])
        self.log_determinant = self._inner.log_determinant

    def _on_pattern(self, full: Array) -> list[Array]:
        def of_part(part: Part) -> Array:
            if (kinship := part.groups.kinship) is not None:
                own = full[:, part.where].reshape(len(full), -1, part.width)
                return np.einsum("nmr,nm->nr", own, kinship.root[part.groups.codes])
            if part.groups.count == 1:
                return full[:, part.where]
            return np.take_along_axis(full, part.positions, axis=1)

        return list(map(of_part, self.parts))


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
        self.root_weights = np.sqrt(np.maximum(weights, _LEAST_WEIGHT))
        inner = loadings.outer * self.root_weights
        inner *= self.root_weights[:, None]
        super().__init__(loadings, weights, inner)

    def marginal_solve(self, v: Array) -> Array:
        """(W^-1 + A A')^-1 v."""
        return (self.root_weights * self._inner.solve((self.root_weights * v.T).T).T).T

    def solve(self, v: Array) -> Array:
        return v - self.loadings.transposed_dot(self.marginal_solve(self.loadings.dot(v)))

    def spread(self) -> list[Array]:
        if self.loadings.has_kinship:  # A H^-1 = W^-1/2 (I + W^1/2 A A' W^1/2)^-1 W^1/2 A
            inverse, roots = self._inner.inverse[0], self.root_weights[:, None]
            return [(inverse * p.similarities) @ (roots * p.values) / roots for p in self.parts]
        dense, outer = self.loadings.dense, self.loadings.outer
        return self._on_pattern(dense - self.marginal_solve(outer).T @ dense)

    def variances(self) -> Array:
        if not self.loadings.has_kinship:
            return super().variances()
        scaled = self.loadings.dense * self.root_weights[:, None]
        used = blas.dtrmm(
            1.0, self._inner.root[0].T, scaled.T, side=1, lower=1, trans_a=1, overwrite_b=1
        )
        return 1 - np.einsum("un,un->u", used, used)
