"""Refusals of random effects that are too large to factorise."""

from pglmm._limits import check_array
from pglmm._model.problem import Problem


def check_problem(problem: Problem) -> None:
    """Refuse random effects that are too large for either engine."""
    if any(term.groups.kinship is not None for term in problem.terms):
        effects = sum(term.groups.rank * term.covariance.shape[1] for term in problem.terms)
        remedy = "Use fewer levels, rows or random slopes."
        check_array(len(problem.y) * effects, "Random effects with a known covariance", remedy)
    for term in problem.terms:
        size, (_, r) = term.covariance.size, term.covariance.shape
        remedy = f"Use {covariance_remedy(term.covariance.is_diagonal)}."
        check_array(len(problem.y) * size, "The covariance's derivatives", remedy)
        if term.groups.count > 1:
            remedy = f"Use {covariance_remedy(True)}."
            check_array(term.groups.count * r * r, "The groups' curvatures", remedy)


def covariance_remedy(is_diagonal: bool) -> str:
    """How to make a covariance smaller."""
    return (
        "covar='independent', " * (not is_diagonal)
        + "covar='factor' with few factors, or fewer random slopes"
    )
