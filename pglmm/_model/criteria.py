"""Information criteria."""

import math
from dataclasses import dataclass

import numpy as np

from pglmm._model.problem import Problem
from pglmm._types import Array, Mask


@dataclass(frozen=True)
class Size:
    """A model's degrees of freedom. The family's own count with the fixed effects."""

    fixed: int
    random: int

    @classmethod
    def of(cls, problem: Problem, theta: Array, estimated: Mask) -> "Size":
        """Count what is not zero, and what is `estimated` without a penalty even if it is."""
        counted = (theta != 0) | estimated
        alive = problem.alive(counted)
        random = sum(
            term.covariance.degrees_of_freedom(rows)
            for term, rows in zip(problem.terms, alive, strict=True)
        )
        return cls(int(counted[: problem.p].sum()) + len(problem.likelihood.start), random)

    @property
    def total(self) -> int:
        return self.fixed + self.random


def criteria(
    problem: Problem, log_lik: float, size: Size, n: float, q_deviance: float | None = None
) -> dict[str, float]:
    """Every criterion, for a sample of `n`. Several factors count as the one with most groups."""
    deviance, rows = -2 * log_lik, np.log(n)
    # A dense block is one group in the engine, but does not group the rows.
    counts = [term.groups.count for term in problem.terms if term.groups.count > 1]
    groups = np.log(max(counts, default=n))
    values = {
        "BIC": deviance + size.total * rows,
        "BICh": deviance + size.fixed * rows + size.random * groups,
        "BICNgrp": deviance + size.total * groups,
    }
    if q_deviance is not None:
        values["BICq"] = q_deviance + size.total * rows
    return {name: float(value) for name, value in values.items()} | {
        "AIC": deviance + 2 * size.total
    }


def search_price(problem: Problem, size: Size) -> float:
    """What the extended BIC adds to BIC: twice the log of the number of models of this size."""
    p, k = problem.p, size.fixed - len(problem.likelihood.start)
    return 2 * (math.lgamma(p + 1) - math.lgamma(k + 1) - math.lgamma(p - k + 1))
