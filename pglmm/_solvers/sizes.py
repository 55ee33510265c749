"""Refusals of random effects that are too large to factorise."""

import numpy as np
from scipy import sparse

from pglmm._limits import ARRAY_BYTES, check_array
from pglmm._model.problem import Problem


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
