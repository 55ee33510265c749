"""Which parameters are penalised, and how much, at a pair of lambdas."""

from dataclasses import dataclass, field

import numpy as np

from pglmm._model.penalties import Penalty, PenaltyShape
from pglmm._model.problem import Problem
from pglmm._types import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Penalties:
    """Lambda's multiplier for each group of fixed effects and each row of each Gamma.

    A multiplier of zero means no penalty.
    """

    problem: Problem
    shape: PenaltyShape
    together: Indices  # (p,) the group of each fixed effect
    fixed: Array  # one multiplier for each of those groups
    rows: list[Array]  # for each term, one for each row
    # For each term, the fixed effect of the same covariate as each row, or -1.
    partners: list[Indices] = field(default_factory=list)
    hierarchy: bool = False
    # For each term, the first of the rows that each row enters and leaves with.
    leaders: list[Indices] = field(default_factory=list)

    def protected(self, theta: Array) -> Indices:
        """The fixed effects that the hierarchy frees from the penalty at this theta."""
        if not self.hierarchy:
            return np.zeros(0, dtype=int)
        pairs = zip(self.partners, self.problem.alive(theta), strict=False)
        return np.unique([j for own, alive in pairs for j in own[alive] if j >= 0]).astype(int)

    def at(self, lambda0: float, lambda1: float, theta: Array | None = None) -> Penalty:
        """The penalty; with `theta`, lifted from the fixed effects that are protected there."""
        problem = self.problem
        lambdas, groups = [lambda0 * self.fixed], [self.together]
        if theta is not None:
            lambdas[0][self.together[self.protected(theta)]] = 0
        for i, (term, rows) in enumerate(zip(problem.terms, self.rows, strict=True)):
            row_of = self.leaders[i][term.covariance.row_of]
            groups.append(sum(map(len, lambdas)) + row_of)
            lambdas.append(lambda1 * rows)
        groups.append(sum(map(len, lambdas)) + np.arange(len(problem.likelihood.start)))
        lambdas.append(np.zeros(len(problem.likelihood.start)))
        return self.shape.at(
            np.concatenate(groups),
            np.concatenate(lambdas),
            problem.typical_curvature,
            problem.sample_size,
        )

    def free_after(self, theta: Array) -> Mask:
        """What may move in the next model: a slope that has been dropped stays dropped."""
        alive = self.problem.alive(theta)
        return self.problem.free(
            [a | (rows == 0) for a, rows in zip(alive, self.rows, strict=True)]
        )

    @property
    def n_slopes(self) -> int:
        return sum(int(np.count_nonzero(rows)) for rows in self.rows)
