"""The precision of crossed factors whose Schur complement S is too large to factorise.

Its blocks for single levels, P, precondition conjugate gradients. What log |S| and S^-1 have beyond
log |P| and P^-1 is estimated from random probes, by Lanczos quadrature and by Hutchinson's
estimator. The probes are always the same, so both are smooth in theta.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from pglmm._model.matrices import times
from pglmm._solvers.links import Links
from pglmm._solvers.loadings import Loadings
from pglmm._solvers.precision import Precision
from pglmm._solvers.schur import SchurPrecision
from pglmm._types import Array

PROBES = 32  # they add at most a 32nd to the sampling variance of an estimate
_SOLVED, _PROBED = 1e-11, 1e-6  # relative residuals
_MAX_ITERATIONS = 2_000


class IterativePrecision(Precision):
    def __init__(self, loadings: Loadings, weights: Array, links: Links) -> None:
        super().__init__(loadings.parts, weights)
        self.loadings = loadings
        self._near = near = SchurPrecision(loadings, weights, links)  # with P in place of S
        starts = np.arange(len(weights) + 1) * near.values.shape[1]
        entries = (near.values * np.sqrt(weights)[:, None]).ravel()
        rows = sparse.csr_array(
            (entries, links.positions.ravel(), starts), (len(weights), links.size)
        )
        self._within = sparse.csr_array(rows.T @ rows) + sparse.eye_array(links.size, format="csr")

    def _root(self, v: Array, transposed: bool = False) -> Array:
        """R v or R'v, where R R' = P^-1."""
        product = np.empty_like(v)
        for effects, stack in self._near.stacks:
            root = stack.root.transpose(0, 2, 1) if transposed else stack.root
            own = v[effects].reshape(*root.shape[:2], -1)
            product[effects] = (root * own if root.shape[1] == 1 else root @ own).reshape(
                -1, v.shape[1]
            )
        return product

    def _preconditioned(self, v: Array) -> Array:
        """R'S R v."""
        v, G = self._root(v), self._near.G
        return self._root(times(self._within, v) - times(G.T, times(G, v)), transposed=True)

    def _lifted(self, rest: Array) -> Array:
        """These effects of the other factors, with the first factor's response to them."""
        return np.concatenate(
            [-self._near.head.blocks.through_root(times(self._near.G, rest)), rest]
        )

    def solve(self, v: Array) -> Array:
        near, columns = self._near, v.reshape(len(v), -1)
        size = near.parts[0].size
        top = near.head.blocks.through_root(columns[:size], transposed=True)
        right = self._root(columns[size:] - times(near.G.T, top), transposed=True)
        solved = self._lifted(self._root(_conjugate(self._preconditioned, right, _SOLVED)[0]))
        solved[:size] += near.head.blocks.through_root(top)
        return solved.reshape(v.shape)

    @cached_property
    def _probed(self) -> tuple[Array, Array, Array]:
        """The probes z, M^-1 z for M = R'S R, and each one's estimate of log |M|."""
        size = self._near.links.size
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (size, PROBES))
        solved, steps, ratios = _conjugate(self._preconditioned, probes, _PROBED)
        logs = np.array([_mean_log(*each) for each in zip(steps.T, ratios.T, strict=True)])
        # M - I has no trace, and z'(M - I)z is most of the noise.
        return probes, solved, size * (logs - (1 / steps[0] - 1))

    @cached_property
    def log_determinant(self) -> float:  # type: ignore[override]  # modes need none on their way
        return self._near.log_determinant + float(self._probed[2].mean())

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        return float(self._probed[2].std(ddof=1) / np.sqrt(PROBES))

    def spread(self) -> list[Array]:
        return self._spread

    @cached_property
    def _spread(self) -> list[Array]:
        probes, solved, _ = self._probed
        left, right = self._lifted(self._root(solved - probes)), self._lifted(self._root(probes))
        rows = self.loadings.dot(left / PROBES)
        return [
            near
            + part.groups.apply(
                rows, right[part.where].reshape(-1, part.width, PROBES).swapaxes(1, 2)
            )
            for part, near in zip(self.loadings.parts, self._near.spread(), strict=True)
        ]


def _conjugate(
    product: Callable[[Array], Array], right: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """Conjugate gradients for each column: the solutions, and each iteration's two coefficients."""
    solved, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    squares = np.einsum("ij,ij->j", right, right)
    steps: list[Array] = []
    ratios: list[Array] = []
    enough = tolerance**2 * squares
    for _ in range(_MAX_ITERATIONS):
        is_open = squares > enough
        if not is_open.any():
            return solved, np.array(steps), np.array(ratios)
        image = product(direction)
        steps.append(np.where(is_open, squares / np.einsum("ij,ij->j", direction, image), 0.0))
        solved += steps[-1] * direction
        residual -= steps[-1] * image
        before, squares = squares, np.einsum("ij,ij->j", residual, residual)
        ratios.append(np.where(is_open, squares / before, 0.0))
        direction = residual + ratios[-1] * direction
    raise np.linalg.LinAlgError("conjugate gradients did not converge")


def _mean_log(steps: Array, ratios: Array) -> float:
    """z'log(M)z / z'z, from the Lanczos matrix that conjugate gradients imply."""
    steps, ratios = steps[steps != 0], ratios[steps != 0][:-1]
    diagonal = 1 / steps + np.append(0.0, ratios / steps[:-1])
    values, vectors = linalg.eigh_tridiagonal(diagonal, np.sqrt(ratios) / steps[:-1])
    return float(vectors[0] ** 2 @ np.log(values))
