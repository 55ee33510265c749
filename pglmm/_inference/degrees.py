"""Degrees of freedom for tests and intervals, which matter where groups are few."""

from dataclasses import dataclass

import numpy as np

from pglmm._data.design import Design
from pglmm._laplace.objective import LaplacePoint
from pglmm._model.groups import Groups
from pglmm._model.matrices import dense, times
from pglmm._solvers.curvature import marginal_gram
from pglmm._threads import ordered_map
from pglmm._types import Array, Indices, Mask

_STEP = 1e-5  # of a parameter, or of a tenth of a standardised unit if that is more
_FLAT = 1e-8  # of the most information: a direction with less is held where it is
_ROUNDING = 1e-10
_PARALLEL_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """How the covariance of a Gaussian fit's fixed effects varies with its estimated variances."""

    # (parameters, k, k): in coordinates in which both covariances are the identity.
    slopes: Array

    @classmethod
    def at(cls, point: LaplacePoint, fixed: Indices, root: Array) -> "Satterthwaite":
        """`root` whitens the estimated columns `fixed`. Variances at zero are held there.

        Scaling V is a direction in which all is known, so the dispersion needs no difference.
        """
        problem, theta = point.problem, point.theta
        X, moving = (
            times(problem.X[:, fixed], root),
            problem.p + np.flatnonzero(theta[problem.p : -1]),
        )
        index, count = np.append(moving, problem.size - 1), len(moving)
        gradient, gram = point.gradient, marginal_gram(point.mode, X)

        def differences(j: int) -> tuple[Array, Array]:
            step = _STEP * max(abs(theta[j]), 0.1)
            other = point.at(theta + step * (np.arange(len(theta)) == j))
            return (other.gradient - gradient) / step, (gram - marginal_gram(other.mode, X)) / step

        hessian, cross = np.zeros((count + 1, count + 1)), np.zeros((count + 1, len(gram)))
        slopes = np.zeros((count + 1, *gram.shape))
        found = ordered_map(differences, moving.tolist(), len(problem.y) > _PARALLEL_ROWS)
        for i, (change, slopes[i]) in enumerate(found):
            hessian[i], cross[i] = change[index], change[fixed] @ root
        hessian[:count, :count] = (hessian[:count, :count] + hessian[:count, :count].T) / 2
        scaling, hessian[-1, :count] = np.append(theta[moving] / 2, 1.0), hessian[:count, -1]
        hessian[-1, -1] = point.mode.loss - scaling @ hessian @ scaling
        cross[-1], slopes[-1] = -scaling @ cross, gram - np.tensordot(scaling, slopes, 1)
        hessian -= cross @ cross.T
        scales = 1 / np.sqrt(np.abs(hessian.diagonal()) + 1e-300)
        values, vectors = np.linalg.eigh(hessian * scales * scales[:, None])
        is_firm = values > _FLAT * values[-1]
        return cls(
            np.tensordot(
                (scales[:, None] * vectors[:, is_firm] / np.sqrt(values[is_firm])).T, slopes, 1
            )
        )

    def degrees(self, loadings: Array) -> Array:
        """For estimates whose errors are these rows times a standard normal vector."""
        changes = np.einsum("pik,ik->ip", loadings @ self.slopes, loadings)
        with np.errstate(invalid="ignore", divide="ignore"):
            return 2 * (loadings**2).sum(axis=1) ** 2 / (changes**2).sum(axis=1)


def pooled(degrees: Array) -> float:
    """The denominator's for an F test, from those of its independent parts: the F of their mean."""
    if len(degrees) == 1 or degrees.min() <= 2:
        return float(min(degrees.min(), 2) if len(degrees) > 1 else degrees[0])
    total = (degrees / (degrees - 2)).sum()
    return float(2 * total / (total - len(degrees)))


def between_within(design: Design, estimated: Mask, rows: list[Mask]) -> Array:
    """For each fixed column: the groups or the rows that it is estimated from, less their columns.

    A column is estimated from the groups if, within each, it is a multiple of a column that has a
    random effect there: a constant beside an intercept, or a covariate beside its slope. `rows` are
    the random effects that the model has, and `estimated` the fixed ones.
    """
    weights, used = np.sign(design.response.weights), np.flatnonzero(estimated)
    X, degrees = dense(design.rows.X[:, used]), np.full(len(used), np.inf)
    squares, most = weights @ X**2, 0
    for i, term in enumerate(design.problem.terms):
        if term.groups.count == 1 or not rows[i].any():
            continue
        groups, Z = term.groups, term.Z
        if not design.source.is_blocks:
            own, codes = design.rows.random[i]
            groups, Z = Groups(np.clip(codes, 0, groups.count - 1), groups.count), dense(own)
        for z in Z[:, rows[i]].T:
            sizes, shared = groups.sum(weights * z**2), groups.cross(z[:, None], X, weights)[:, 0]
            explained = (shared[sizes > 0] ** 2 / sizes[sizes > 0, None]).sum(axis=0)
            is_between, count = squares - explained < _ROUNDING * squares, np.count_nonzero(sizes)
            degrees[is_between] = np.minimum(degrees[is_between], count - is_between.sum())
            most = max(most, int(count))
    total = max(design.response.weights.sum(), weights.sum())
    found = np.full(len(estimated), np.nan)
    found[used] = np.where(np.isinf(degrees), total - most - np.isinf(degrees).sum(), degrees)
    return np.maximum(found, 1.0)
