"""Limits that turn an impossible request into an immediate refusal."""

import numpy as np
from scipy import sparse

from pglmm._errors import InputError
from pglmm._model.problem import Problem
from pglmm._options import OptimControl

FORMULA_LENGTH = 1_000_000  # characters
FORMULA_DEPTH = 40
FORMULA_TERMS = 100_000
INTERACTION_ORDER = 10
BASIS_COLUMNS = 100  # of one polynomial or spline
COVARIANCE_PARAMETERS = 5_000
UNPENALISED_COLUMNS = 5_000
ARRAY_BYTES = 4 * 2**30  # any one array that a fit needs
SAVED_BYTES = 4 * 2**30  # a saved model, unpacked


def check_array(entries: float, what: str, remedy: str) -> None:
    """Refuse if an array of this many numbers would pass the limit."""
    if 8 * entries > ARRAY_BYTES:
        raise InputError(
            f"{what} would need {8 * entries / 2**30:.3g} GB, and the limit for one array is "
            f"{ARRAY_BYTES / 2**30:.3g} GB. {remedy}"
        )


def check_problem(problem: Problem) -> None:
    """Refuse random effects that are too large for either engine."""
    for term in problem.terms:
        size, (_, r) = term.covariance.size, term.covariance.shape
        remedy = f"Use {covariance_remedy(term.covariance.is_diagonal)}."
        check_array(len(problem.y) * size, "The covariance's derivatives", remedy)
        if term.groups.count > 1:
            remedy = f"Use {covariance_remedy(True)}."
            check_array(term.groups.count * r * r, "The groups' curvatures", remedy)
    check_array(
        _schur_entries(problem),
        "The dense matrix for the crossed factors, other than the largest,",
        "Use fewer levels or slopes in those factors.",
    )


def covariance_remedy(is_diagonal: bool) -> str:
    """How to make a covariance smaller."""
    return (
        "covar='independent', " * (not is_diagonal)
        + "covar='factor' with few factors, or fewer random slopes"
    )


def _schur_entries(problem: Problem) -> float:
    """The entries of the inverse that `SchurPrecision` keeps, where those could be too many."""
    terms = sorted(problem.terms, key=lambda t: -t.groups.count * t.covariance.shape[1])
    widths = [np.full(term.groups.count, term.covariance.shape[1]) for term in terms]
    rest = float(sum(each.sum() for each in widths[1:]))
    if 8 * rest**2 <= ARRAY_BYTES or any(term.groups.count == 1 for term in terms):
        return 0.0
    from scipy.sparse.csgraph import connected_components

    starts = np.cumsum([0, *map(len, widths)])
    others = np.concatenate([t.groups.codes + starts[i] for i, t in enumerate(terms) if i])
    links = (np.tile(terms[0].groups.codes, len(terms) - 1), others)
    graph = sparse.coo_array((np.ones(len(others)), links), shape=(starts[-1], starts[-1]))
    labels = connected_components(graph, directed=False)[1]
    sizes = np.bincount(labels[starts[1] :], np.concatenate(widths[1:]))
    return rest**2 if 4 * sizes.max() > rest else float(sizes @ sizes)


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
