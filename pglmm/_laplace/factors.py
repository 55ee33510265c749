"""Starting loadings and the number of factors, for a factor covariance."""

from dataclasses import replace

import numpy as np

from pglmm._laplace.engine import LAX, LaplaceEngine
from pglmm._laplace.start import glm_point
from pglmm._model.covariance import Block, Covariance
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem, RandomTerm
from pglmm._types import Array, Mask

_LIKELY_SLOPE = 3.0  # standard deviations of the score for a variance
_LEAST_CANDIDATES = 12


def rough_effects(problem: Problem, theta: Array, i: int, allowed: Mask, kept: Mask) -> Array:
    """(groups, q) estimates of term i's effects under an independent covariance.

    Only the rows in `kept`, and those of `allowed` whose scores vary between groups, are fitted.
    """
    term = problem.terms[i]
    point = glm_point(problem, theta)
    fixed = point.theta
    rows = np.zeros(0, dtype=int)
    for _ in range(2):  # weaker slopes show once the strong ones are in the model
        mode = point.mode
        information = term.groups.squares(term.Z, mode.weights)
        scores = term.groups.sum(term.Z * mode.score[:, None])
        excess = (scores**2).sum(axis=0) / np.maximum(information.sum(axis=0), 1e-300)
        if len(excess) > 2 * _LEAST_CANDIDATES:
            excess /= np.median(excess)
        z = np.where(allowed, (excess - 1) * np.sqrt(term.groups.count / 2), -np.inf)
        rank = np.argsort(np.argsort(-z))
        likely = (z > _LIKELY_SLOPE) & (rank < 100) | (rank < _LEAST_CANDIDATES - len(rows))
        rows = np.union1d(rows, np.flatnonzero(allowed & (likely | kept)))
        own = RandomTerm(
            term.Z[:, rows], term.groups, Covariance([Block("independent", len(rows))])
        )
        simple = replace(problem, terms=(own,))
        start = np.insert(fixed, problem.p, np.full(len(rows), 0.5))
        engine = LaplaceEngine(simple, LAX)
        engine.fit(Penalty.none(simple.size), start, start != 0)
        point = engine.point(start) if engine.last is None else engine.last
    effects = np.zeros((term.groups.count, term.Z.shape[1]))
    for part in point.mode.loadings.parts:
        gamma = simple.gammas(point.theta)[0]
        effects[:, rows] = part.of(point.mode.u) @ gamma[:, part.columns].T
    return effects


def growth_ratio(effects: Array, most: int) -> int:
    """Ahn and Horenstein's estimate of the number of factors in a (groups, q) matrix."""
    values = np.linalg.svd(effects - effects.mean(axis=0), compute_uv=False) ** 2
    values = values[values > 1e-8 * values[0]]
    # The smallest eigenvalues fall away to zero, and would win for that reason alone.
    most = min(most, len(values) - 2, (len(values) + 1) // 2)
    if most < 1:
        return 1
    remaining = np.cumsum(values[::-1])[::-1]
    growth = np.log(remaining[: most + 1] / remaining[1 : most + 2])
    return int(np.argmax(growth[:-1] / growth[1:])) + 1


def factor_start(problem: Problem, theta: Array, free: Mask, penalised: list[Array]) -> Array:
    """Theta with each factor block started at the principal components of the rough effects."""
    theta, movable = theta.copy(), problem.alive(free)
    for i, (term, where) in enumerate(zip(problem.terms, problem.slices, strict=True)):
        covariance = term.covariance
        for block, (rows, columns) in zip(covariance.blocks, covariance.spans, strict=True):
            if block.kind == "factor":
                effects = rough_effects(problem, theta, i, movable[i], penalised[i] == 0)[:, rows]
                _, sizes, vectors = np.linalg.svd(effects, full_matrices=len(effects) < block.rank)
                values = np.append(sizes**2, np.zeros(block.rank))[: block.rank]
                roots = np.sqrt(np.maximum(values / len(effects), 0.01))
                gamma = covariance.matrix(theta[where])
                gamma[rows, columns] = vectors[: block.rank].T * roots * movable[i][rows, None]
                theta[where] = covariance.parameters(gamma)
    return theta
