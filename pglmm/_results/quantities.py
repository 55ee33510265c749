"""A fit's parameters as the user reads them, each as a function of theta."""

from itertools import combinations

import numpy as np

from pglmm._data.design import Design
from pglmm._inference.profile import Quantity
from pglmm._results.scale import UserScale
from pglmm._types import Array, Indices, Mask


def fixed_quantities(design: Design, kept: Indices) -> list[Quantity]:
    scale, transform = UserScale(design), design.fixed.transform

    def of_column(j: int) -> Quantity:
        row, start = transform[[j]].toarray()[0], scale.beta(np.zeros(design.problem.size))[j]
        index, factors = np.flatnonzero(row), row[row != 0] * design.y_scale
        return Quantity(
            design.fixed.names[j], lambda theta: float(start + factors @ theta[index]), index
        )

    return [of_column(j) for j in kept.tolist()]


def variance_quantities(design: Design, free: Mask) -> list[Quantity]:
    """The standard deviations and correlations that are `free`, and then the dispersion."""
    problem, scale = design.problem, UserScale(design)
    found = [each for i in range(len(design.random)) for each in _of_term(design, i, free)]
    if problem.likelihood.has_dispersion:
        name, power = ("sd(Residual)", 0.5) if problem.likelihood.is_normal else ("dispersion", 1.0)
        found.append(
            Quantity(
                name,
                lambda theta: scale.dispersion(theta) ** power,
                np.array([problem.size - 1]),
                (0, np.inf),
            )
        )
    return found


def _of_term(design: Design, i: int, free: Mask) -> list[Quantity]:
    problem, own, scale = design.problem, design.random[i], UserScale(design)
    names, where, covariance = own.effects.names, problem.slices[i], problem.terms[i].covariance
    index = where.start + np.flatnonzero(free[where])
    rows = np.flatnonzero(
        scale.gamma(1.0 + np.arange(problem.size) * 0.1, i).any(axis=1)
        & covariance.alive(free[where])[: len(names)]
    )

    def sd(j: int) -> Quantity:
        name = f"sd({own.name})" if design.source.is_blocks else f"sd({names[j]} | {own.name})"
        return Quantity(
            name, lambda theta: float(np.linalg.norm(scale.gamma(theta, i)[j])), index, (0, np.inf)
        )

    def correlation(j: int, k: int) -> Quantity:
        def of(theta: Array) -> float:
            a, b = scale.gamma(theta, i)[[j, k]]
            return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300))

        return Quantity(f"cor({names[j]}, {names[k]} | {own.name})", of, index, (-1, 1))

    pairs = [
        pair
        for block, (span, _) in zip(covariance.blocks, covariance.spans, strict=True)
        if block.kind in ("unstructured", "factor")
        for pair in combinations(rows[(span.start <= rows) & (rows < span.stop)].tolist(), 2)
    ]
    return [*map(sd, rows.tolist()), *(correlation(*pair) for pair in pairs)]
