"""What REML adds to a Gaussian likelihood: it integrates the fixed effects under a flat prior."""

from functools import cached_property

import numpy as np

from pglmm._model.matrices import dense
from pglmm._solvers.curvature import gram_and_mimic
from pglmm._solvers.modes import Mode
from pglmm._types import Array, Matrix


class Restriction:
    """log |X'V^-1 X / 2 pi| / 2, with its gradient. Raises `LinAlgError` on overflow."""

    def __init__(self, mode: Mode, X: Matrix) -> None:
        self.mode, self.X = mode, X
        gram, self._mimic = gram_and_mimic(mode, X)
        self._lower = np.linalg.cholesky(gram)
        self.value = float(np.log(self._lower.diagonal() / np.sqrt(2 * np.pi)).sum())

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """S and E = X - A S, for X whitened, where X'V^-1 X = S'S + E'WE at its least."""
        whitening = np.linalg.inv(self._lower).T
        mimic = self._mimic @ whitening
        return mimic, dense(self.X) @ whitening - self.mode.loadings.dot(mimic)

    def by_values(self) -> list[Array]:
        """For each part of the loadings."""
        mimic, left = self._parts
        weighted, parts = left * self.mode.weights[:, None], self.mode.loadings.parts
        return [part.groups.apply(weighted, -part.of(mimic).transpose(0, 2, 1)) for part in parts]

    def by_log_dispersion(self) -> float:
        return float(np.vdot(self._parts[0], self._parts[0]) - len(self._lower)) / 2
