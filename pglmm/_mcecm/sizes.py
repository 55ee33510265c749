"""How many draws fit in memory."""

from pglmm._limits import ARRAY_BYTES, check_array
from pglmm._model.problem import Problem
from pglmm._options import OptimControl


def most_draws(problem: Problem) -> int:
    """How many draws of all the random effects fit in one array."""
    return ARRAY_BYTES // (8 * _effects(problem))


def check_draws(problem: Problem, options: OptimControl) -> None:
    """Refuse the draws that MCECM is asked for, if they cannot be held."""
    draws = max(options.nmc_report, options.nmc_start or 100, options.nmc_max or 0)
    check_array(
        _effects(problem) * draws,
        f"MCECM's {draws:,} draws of {_effects(problem):,} random effects",
        "Use engine='laplace', or lower nmc_report, nmc_start and nmc_max in OptimControl.",
    )


def _effects(problem: Problem) -> int:
    return max(sum(term.groups.count * term.covariance.shape[1] for term in problem.terms), 1)
