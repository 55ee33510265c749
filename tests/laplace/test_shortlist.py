"""A descent on shortlists ends where one on all the columns does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import one_factor_problem

from pglmm._laplace import shortlist
from pglmm._laplace.engine import TIGHT
from pglmm._laplace.objective import LaplacePoint
from pglmm._model.covariance import Block
from pglmm._model.penalties import PenaltyShape
from pglmm._solvers.newton import minimise


@pytest.mark.parametrize("family", ["gaussian", "logit", "poisson"])
def test_terms_that_the_first_shortlist_lacks_still_enter(family, monkeypatch):
    monkeypatch.setattr(shortlist, "_LEAST_WAITING", 1)
    problem, theta = one_factor_problem(family, Block("independent", 1), n=300, groups=10, p=400)
    theta[1 : problem.p], free = 0, np.ones(problem.size, dtype=bool)
    group = np.concatenate([np.arange(1, problem.p + 1) // 2, 201 + np.arange(len(theta[400:]))])
    start, is_penalised = LaplacePoint(problem, theta), (group > 0) & (group <= 200)
    null = minimise(
        start, PenaltyShape().at(group, np.zeros(group[-1] + 1), 1, 1), ~is_penalised, TIGHT
    )
    pulls = np.sqrt(np.bincount(group, (null.point.gradient * is_penalised) ** 2))
    entry = np.sort(pulls)[-12] / null.point.penalty_scale
    penalty = PenaltyShape("lasso").at(group, entry * (pulls > 0), 1, 1)
    widths = []
    monkeypatch.setattr(
        shortlist, "minimise", lambda at, *rest: widths.append(at.problem.p) or minimise(at, *rest)
    )
    found = shortlist.minimise_on_shortlists(null.point, penalty, free, TIGHT)
    assert found.converged and len(widths) > 1 and max(widths) <= problem.p / 4
    assert_allclose(
        found.point.theta, minimise(null.point, penalty, free, TIGHT).point.theta, atol=1e-4
    )
    gradient = LaplacePoint(problem, found.point.theta).gradient
    assert_allclose(found.point.gradient, gradient, atol=1e-4)
