"""How many draws fit in memory."""

from pglmm._limits import ARRAY_BYTES, check_array
from pglmm._model.problem import Problem
from pglmm._options import OptimControl, insists_on_draws


def most_draws(problem: Problem) -> int:
    """How many draws of all the random effects fit in one array."""
    return ARRAY_BYTES // (8 * _effects(problem))


def check_draws(effects: int, draws: int) -> None:
    check_array(
        effects * draws,
        f"MCECM's {draws:,} draws of {effects:,} random effects",
        "Use engine='laplace', or lower nmc_report, nmc_start and nmc_max in OptimControl.",
    )


def check_options(problem: Problem, options: OptimControl) -> None:
    """Refuse the draws that MCECM is asked for, if they cannot be held."""
    if insists_on_draws(options):
        draws = max(options.nmc_report, options.nmc_start or 100, options.nmc_max or 0)
        check_draws(_effects(problem), draws)


def _effects(problem: Problem) -> int:
    return max(sum(term.groups.count * term.covariance.shape[1] for term in problem.terms), 1)
