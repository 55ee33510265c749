"""The dropped slope that the data speak for most.

A penalty drops slopes in order of their size. So a small slope that is measured precisely can go
before a large one that is mostly noise, such as that of a covariate that hardly varies in a group.
"""

from dataclasses import dataclass, replace

import numpy as np

from pglmm._laplace.objective import LaplacePoint
from pglmm._model.problem import RandomTerm
from pglmm._selection.penalties import Penalties
from pglmm._solvers.modes import Mode
from pglmm._types import Array

_SIGNALS = np.geomspace(0.01, 1e4, 40)  # a variance times the mean information of a group


@dataclass(frozen=True, eq=False)
class Omitted:
    evidence: float  # about twice what the slope would add to the log-likelihood
    start: Array  # theta with the slope
    penalties: Penalties  # with none on the slope


def strongest_omitted(penalties: Penalties, theta: Array, partnered: bool) -> Omitted | None:
    """Among the zero rows that have a variance of their own: not those of a factor model.

    With `partnered`, only among those whose covariate has a fixed effect at theta.
    """
    problem, best = penalties.problem, None
    mode = LaplacePoint(problem, theta).mode
    for i, (term, gamma) in enumerate(zip(problem.terms, problem.gammas(theta), strict=True)):
        column = np.full(len(gamma), -1)
        for block, (rows, own) in zip(term.covariance.blocks, term.covariance.spans, strict=True):
            if block.kind in ("independent", "unstructured"):
                column[rows] = np.arange(own.start, own.stop)
        if partnered:
            column[np.append(theta[: problem.p], 0)[penalties.partners[i]] == 0] = -1
        dropped = np.flatnonzero((column >= 0) & (penalties.rows[i] > 0) & ~gamma.any(axis=1))
        if len(dropped) == 0:
            continue
        evidence, variance = _profiles(term, gamma, dropped, mode)
        j = int(evidence.argmax())
        if best is None or evidence[j] > best.evidence:
            gammas, multipliers = problem.gammas(theta), [own.copy() for own in penalties.rows]
            gammas[i][dropped[j], column[dropped[j]]] = np.sqrt(variance[j])
            multipliers[i][dropped[j]] = 0
            start = problem.with_gammas(theta, gammas)
            best = Omitted(float(evidence[j]), start, replace(penalties, rows=multipliers))
    return best


def _profiles(term: RandomTerm, gamma: Array, rows: Array, mode: Mode) -> tuple[Array, Array]:
    """For each row, the maximum over v of sum_k v s^2 / (1 + v I) - log(1 + v I), and that v.

    s and I are the score and the information of group k's slope in the Gaussian working model,
    given the other random effects of this term.
    """
    Z, groups = term.Z[:, rows], term.groups
    scores = groups.sum(Z * mode.score[:, None])
    information = groups.sum(Z**2 * mode.weights[:, None])
    loadings = term.Z @ gamma[:, gamma.any(axis=0)]
    if loadings.size:
        weighted = loadings * mode.weights[:, None]
        precision = groups.cross(weighted, loadings) + np.eye(loadings.shape[1])
        shared = groups.cross(weighted, Z)
        information -= (shared * np.linalg.solve(precision, shared)).sum(axis=1)
    information = np.maximum(information, 1e-12)
    variances = _SIGNALS[:, None] / information.mean(axis=0)
    gains = np.array(
        [
            (v * scores**2 / (1 + v * information) - np.log1p(v * information)).sum(axis=0)
            for v in variances
        ]
    )
    return gains.max(axis=0), variances[gains.argmax(axis=0), np.arange(len(rows))]
