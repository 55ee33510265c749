"""Which covariates need a random slope: the strategy of LMMLasso, section 6.2."""

from dataclasses import replace

import numpy as np

from pglmm._laplace.engine import LaplaceEngine
from pglmm._lasso.path import Grid, LassoPath, Null
from pglmm._lasso.refits import unpenalised
from pglmm._model.covariance import Block, Covariance
from pglmm._model.engine import Model
from pglmm._model.multipliers import Penalties
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem, RandomTerm
from pglmm._types import Array, Indices, Mask, Report

_FOLDS = 10
_GRID = Grid(count=40)
_PATIENCE = 3  # lambdas without a lower held-out loss
_STARTING_SD = 0.5  # in residual standard deviations, or on the scale of the link


def cross_validated_support(penalties: Penalties, rng: np.random.Generator) -> Indices:
    """The columns that the ordinary lasso keeps, with lambda chosen by cross-validation."""
    glm = penalties.problem.without_random_effects()

    def path_on(rows: Mask) -> LassoPath:
        weights = glm.weights * rows
        size = glm.sample_size * weights.sum() / glm.weights.sum()
        own = replace(penalties, problem=replace(glm, weights=weights, sample_size=size), rows=[])
        return LassoPath(own, Null.fit(own))

    whole = path_on(np.ones(len(glm.y), dtype=bool))
    lambdas = _GRID.below(whole.top)
    fold = rng.permutation(len(glm.y)) % _FOLDS
    paths = [path_on(fold != k) for k in np.unique(fold)]
    losses, thetas = [], []
    for models in zip(*(path.solutions(lambdas) for path in [whole, *paths]), strict=False):
        first, *others = (model.theta for _, model in models)
        eta = np.choose(fold, [glm.fixed_part(theta) for theta in others])
        losses.append(glm.weights @ glm.likelihood_at(whole.null.model.theta).loss(glm.y, eta))
        thetas.append(first)
        if len(losses) - np.argmin(losses) > _PATIENCE:
            break
    return np.flatnonzero(thetas[int(np.argmin(losses))][: glm.p]) if thetas else np.arange(0)


class SlopeScreen:
    """Fits with extra slopes on one grouping factor, beside the fixed effects that BIC selects."""

    def __init__(self, penalties: Penalties, term: int) -> None:
        self.problem, self.term = penalties.problem, term
        null = Null.fit(penalties)
        trace = LassoPath(penalties, null).trace(_GRID, "BIC", 1, lambda done, total: None)
        self.base, free = unpenalised(
            self.problem, trace.steps[trace.best].model.theta, null.estimated
        )
        self.columns = np.flatnonzero(free[: self.problem.p])
        self.converged = self.base.converged

    def needed(self, candidates: Indices, kappa: float, report: Report) -> Indices:
        """The candidates that pass alone and then together, from the largest variance down."""
        passed = []
        for done, j in enumerate(candidates):
            report(done, len(candidates))
            model, variance = self._fit([j], [j])
            if variance[0] > kappa:
                without = self.base if j in self.columns else self._fit([j], [])[0]
                if 2 * (model.log_lik - without.log_lik) >= np.log(self.problem.sample_size):
                    passed.append(j)
        if not passed:
            return np.arange(0)
        variances = self._fit(passed, passed)[1]
        order = np.argsort(-variances)
        return np.array(passed)[order[variances[order] > kappa]]

    def _fit(self, fixed: list[int], slopes: list[int]) -> tuple[Model, Array]:
        """The base with more effects, and the new variances relative to a Gaussian's residual."""
        problem, theta = self.problem, self.base.theta
        columns = np.union1d(self.columns, fixed)
        terms, end = list(problem.terms), problem.slices[self.term].stop
        if slopes:
            terms[self.term] = _with_slopes(problem, terms[self.term], slopes)
        own = replace(problem, X=problem.X[:, columns], terms=tuple(terms))
        is_normal = problem.likelihood.is_normal
        sd = _STARTING_SD * (np.sqrt(problem.dispersion(theta)) if is_normal else 1.0)
        head = np.append(theta[columns], theta[problem.p : end])
        start = np.concatenate([head, np.full(len(slopes), sd), theta[end:]])
        model = LaplaceEngine(own).fit(Penalty.none(own.size), start, np.ones(own.size, bool))
        self.converged &= model.converged
        variances = model.theta[len(head) : len(head) + len(slopes)] ** 2
        return model, variances / (own.dispersion(model.theta) if is_normal else 1.0)


def _with_slopes(problem: Problem, term: RandomTerm, columns: list[int]) -> RandomTerm:
    """The term with independent slopes on these columns of X, about their means."""
    Z = problem.X[:, columns]
    Z = Z if isinstance(Z, np.ndarray) else Z.toarray()
    Z = Z - problem.weights @ Z / problem.weights.sum()
    Z /= np.sqrt(problem.weights @ Z**2 / problem.weights.sum())
    blocks = [*term.covariance.blocks, Block("independent", len(columns))]
    return RandomTerm(np.hstack([term.Z, Z]), term.groups, Covariance(blocks))
