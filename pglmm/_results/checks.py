"""Responses simulated from a fit, and how the real ones compare with them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pglmm._errors import InputError
from pglmm._limits import check_array
from pglmm._results.outcomes import outcomes
from pglmm._results.predict import Predictor
from pglmm._types import Array

_SIMULATIONS = 400


def require_outcomes(predictor: Predictor) -> None:
    if predictor.design.intervals is not None:
        raise InputError(
            "A survival model cannot be simulated, since it has no model of the censoring. Its "
            "response residuals are martingale residuals."
        )


def simulated(
    predictor: Predictor, count: int, new_groups: bool, rng: np.random.Generator
) -> pd.DataFrame:
    """`Fit.simulate`."""
    require_outcomes(predictor)
    design, problem, columns = predictor.design, predictor.design.problem, []
    check_array(count * len(design.rows.index), "The simulations", "Ask for fewer.")
    for _ in range(count):
        own = (
            replace(predictor, modes=problem.new_effects(predictor.theta, rng))
            if new_groups
            else predictor
        )
        columns.append(own.replicates(own.linear(design.rows, False), rng))
    labels = pd.RangeIndex(count, name="simulation")
    return outcomes(design, pd.DataFrame(np.column_stack(columns), design.rows.index, labels))


@dataclass(frozen=True, eq=False)
class Checks:
    """Given one draw of the random effects from their posterior.

    Under the true model that draw is as good as the true effects. So the rows' quantiles are
    independent and uniform, which they are neither given the modes, nor with new groups.
    """

    drawn: Predictor
    quantiles: Array  # of each row among its simulations; NaN for one with no weight
    # The data's, and then each simulation's: the mean squared Pearson residual, and the zeros.
    dispersions: Array
    zeros: Array

    @classmethod
    def given(cls, drawn: Predictor, rng: np.random.Generator) -> "Checks":
        require_outcomes(drawn)
        response, eta = drawn.design.response, drawn.linear(drawn.design.rows, False)
        used, (mean, variance) = response.weights > 0, drawn.moments(eta)
        below, tied, statistics = np.zeros(len(eta)), np.zeros(len(eta)), []
        for i in range(1 + _SIMULATIONS):
            y = drawn.replicates(eta, rng) if i else response.y
            below, tied = below + (y < response.y), tied + (y == response.y)
            statistics.append((np.mean(((y - mean) ** 2 / variance)[used]), np.sum(y[used] == 0)))
        quantiles = (below + rng.random(len(eta)) * tied) / (1 + _SIMULATIONS)
        return cls(drawn, np.where(used, quantiles, np.nan), *np.array(statistics).T)


def simulated_p_value(statistics: Array) -> float:
    """Two-sided, of the first among them all."""
    sides = np.mean(statistics >= statistics[0]), np.mean(statistics <= statistics[0])
    return float(min(2 * min(sides), 1.0))
