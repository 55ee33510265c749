"""The evidence for a model: the density of the response, with all its parameters integrated out.

Fixed and random effects are both normal, so one Gaussian approximation takes them all: that of
expectation propagation. Each variance is then integrated by a Laplace step in its logarithm. A term
of d columns gives each a d-th of its prior variance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pglmm._model.matrices import scaled_columns
from pglmm._model.priors import EXCESS_PRECISION, FIXED_SCALES, Prior, VariancePrior
from pglmm._model.problem import Problem
from pglmm._model.terms import FIXED, Members, ModelSpace
from pglmm._solvers.joint import JointNormal
from pglmm._solvers.loadings import Loadings
from pglmm._solvers.quadratic import solve_positive
from pglmm._solvers.sites import ExactRows, Sites, TiltedRows
from pglmm._types import Array, Indices, Mask

_TOLERANCE = 0.02  # on a step's change of the log evidence; the next is about a fifth of it
_RELATIVE_TOLERANCE = 0.01  # the same, as a share of a log Bayes factor
_SETTLED = 3  # iterations, after which the last change bounds all that are to come
_MAX_ITERATIONS = 60
_LONGEST_STEP = 2.0  # in a linear predictor or a log variance; a quadratic holds no further
_LEAST_CURVATURE = 0.1  # in a log variance: less than any prior's at its mode
_UNDAMPED = 8  # iterations; sites that have not settled by then are overshooting together


@dataclass(frozen=True, eq=False)
class Posterior:
    """One model's approximate posterior, at the mode of its variances."""

    log_evidence: float
    variances: dict[int, float]  # of each random effect
    log_volumes: Array  # what the integral over each of those adds to the log evidence
    scale_weights: Array  # the log posterior probability of each of FIXED_SCALES
    extras: Array  # the family's own parameters
    sites: Sites
    normal: JointNormal
    layout: "Layout"
    converged: bool

    @property
    def members(self) -> Members:
        return self.layout.members

    @property
    def eta(self) -> Array:
        return self.layout.problem.offset + self.normal.fitted

    @cached_property
    def score(self) -> Array:
        """The working model's d log-likelihood / d eta."""
        return self.sites.score(self.normal.fitted)

    @property
    def beta(self) -> Array:
        """The coefficients of `layout.fixed_columns`."""
        return self.normal.fixed * self.layout.fixed_sd


class Layout:
    """Where a model's effects are among its columns, and which variance each column has."""

    def __init__(self, problem: Problem, space: ModelSpace, prior: Prior, members: Members) -> None:
        self.problem, self.members = problem, members
        self.fixed = space.of_factor(members, FIXED)
        self.fixed_columns, self.fixed_sizes = space.columns(self.fixed)
        self.random = [space.of_factor(members, i) for i in range(len(problem.terms))]
        self.random_columns = [space.columns(effects) for effects in self.random]
        self.is_candidate = np.repeat(space.is_candidate[self.fixed], self.fixed_sizes)
        self.fixed_sd = np.repeat(prior.of_fixed(space, self.fixed), self.fixed_sizes)
        self.owners = [i for own in self.random for i in own]
        has_slope = np.isin(self.fixed, space.partner[self.owners])
        self.shares_scale = self.is_candidate & ~has_slope.repeat(self.fixed_sizes)
        ends = np.cumsum([0, *map(len, self.random)])
        self.random_owner = [
            np.repeat(np.arange(ends[i], ends[i + 1]), sizes)
            for i, (_, sizes) in enumerate(self.random_columns)
        ]

    @cached_property
    def X(self) -> Array:
        """The fixed columns, scaled so that their coefficients are standard normal."""
        return scaled_columns(self.problem.X, self.fixed_columns, self.fixed_sd)

    def random_sd(self, factor: int, variances: Array) -> Array:
        """Of each of a factor's columns."""
        sizes = self.random_columns[factor][1]
        return np.sqrt(variances[self.random_owner[factor]] / sizes.repeat(sizes))

    def loadings(self, variances: Array) -> Loadings:
        found = []
        for i, term in enumerate(self.problem.terms):
            if len(columns := self.random_columns[i][0]):
                values = scaled_columns(term.Z, columns, self.random_sd(i, variances))
                found.append((i, columns, values, term.groups))
        return Loadings.of_parts(len(self.problem.y), found)

    def owner_of_each(self, loadings: Loadings) -> Indices:
        """For each entry of u, the position of its variance."""
        each = (np.tile(self.random_owner[p.term], p.groups.rank) for p in loadings.parts)
        return np.concatenate([np.zeros(0, dtype=int), *each])

    def unit_starts(self, loadings: Loadings) -> Indices:
        """Where each term of each group begins in u, and then its length."""
        each = (np.tile(self.random_columns[p.term][1], p.groups.rank) for p in loadings.parts)
        return np.cumsum(np.concatenate([[0], *each]))


def posterior_of(
    problem: Problem,
    space: ModelSpace,
    prior: Prior,
    members: Members,
    near: Posterior | None,
    rival: float = -np.inf,
    highest: float = -np.inf,
) -> Posterior | None:
    """Fit a model, starting from one `near` it.

    None if the numbers overflow, and as soon as the log evidence is plainly below `rival`. One that
    is far below the `highest` is not needed as precisely.
    """
    layout, likelihood = Layout(problem, space, prior, members), problem.likelihood
    on_variances = prior.of_variances(space.is_candidate[layout.owners])
    known = {} if near is None else near.variances
    variances = np.array(
        [known.get(i, v) for i, v in zip(layout.owners, on_variances.mode / 4, strict=True)]
    )
    eta = likelihood.starting_eta(problem.y) if near is None else near.eta
    extras, last = likelihood.start if near is None else likelihood.restarted(near.extras), np.inf
    sites = Sites.expanded(problem, eta, extras) if near is None else near.sites
    integral: _VarianceIntegral | None = None
    for iteration in range(1, _MAX_ITERATIONS + 1):
        try:
            loadings = layout.loadings(variances)
            normal = JointNormal(layout.X, loadings, sites.weights, sites.weighted_z)
        except np.linalg.LinAlgError:
            return None
        mean = problem.offset + normal.fitted
        eta = eta + np.clip(mean - eta, -_LONGEST_STEP, _LONGEST_STEP)
        rows = (
            ExactRows(problem, normal, extras)
            if likelihood.is_normal
            else TiltedRows(problem, normal, sites, eta, extras)
        )
        integral = integral or _VarianceIntegral(layout, loadings, on_variances)
        used = 1 - normal.variances()
        log_volumes, step, promise = integral.at(normal, used[len(normal.fixed) :], variances)
        value = rows.log_likelihood + log_volumes.sum()
        value -= (normal.mean @ normal.mean + normal.log_determinant) / 2
        if np.isnan(value) or not np.isfinite(mean).all():
            return None
        share = 1.0 if likelihood.is_normal else min(_UNDAMPED / iteration, 1.0)
        doubt = max(abs(value - last) / share, promise)
        if iteration >= _SETTLED and value + doubt < rival:
            by_scale = value + _at_each_scale(normal, layout.shares_scale)
            if np.logaddexp.reduce(by_scale) + doubt < rival:
                return None
        is_settled = doubt < max(_TOLERANCE, _RELATIVE_TOLERANCE * (highest - value))
        if is_settled or iteration == _MAX_ITERATIONS:
            break
        matched, extras = rows.improved(float(used.sum()))
        sites, variances, last = sites.towards(matched, share), variances * np.exp(step), value
    by_scale = value + _at_each_scale(normal, layout.shares_scale)
    log_evidence = float(np.logaddexp.reduce(by_scale))
    return Posterior(
        log_evidence, dict(zip(layout.owners, variances.tolist(), strict=True)),
        log_volumes, by_scale - log_evidence, extras, sites, normal, layout,
        bool(is_settled),
    )  # fmt: skip


def reduced(model: Posterior, layout: Layout) -> Posterior:
    """A model with fewer effects, on the working response and the variances of this one.

    That is where another effect would take the place of those that are left out.
    """
    weights, weighted_z = model.sites.weights, model.sites.weighted_z
    kept = np.isin(model.layout.owners, layout.owners)
    variances = {i: model.variances[i] for i in layout.owners}
    loadings = layout.loadings(np.array(list(variances.values())))
    normal = JointNormal(layout.X, loadings, weights, weighted_z)

    def by_scale(normal: JointNormal, among: Mask) -> Array:
        value = (normal.fitted @ weighted_z - normal.log_determinant) / 2
        return value + _at_each_scale(normal, among)

    before = np.logaddexp.reduce(by_scale(model.normal, model.layout.shares_scale))
    after = by_scale(normal, layout.shares_scale)
    total = np.logaddexp.reduce(after)
    return Posterior(
        model.log_evidence + total - before - model.log_volumes[~kept].sum(),
        variances, model.log_volumes[kept], after - total, model.extras, model.sites, normal,
        layout, False,
    )  # fmt: skip


def _at_each_scale(normal: JointNormal, among: Mask) -> Array:
    """The log of each scale's share of the evidence: the posterior mean of a ratio of priors."""
    values, vectors = np.linalg.eigh(normal.covariance[among][:, among])
    excess = EXCESS_PRECISION[:, None]
    spread = 1 + excess * values
    terms = np.log((1 + excess) / spread) - excess * (normal.fixed[among] @ vectors) ** 2 / spread
    return terms.sum(axis=1) / 2 - np.log(len(FIXED_SCALES))


class _VarianceIntegral:
    """The step towards the variances' mode, and the volume of their posterior, in their logs."""

    def __init__(self, layout: Layout, loadings: Loadings, prior: VariancePrior) -> None:
        self.prior = prior
        owner, starts = layout.owner_of_each(loadings), layout.unit_starts(loadings)
        self.belongs = 1.0 * (owner[:, None] == np.arange(len(layout.owners)))
        self.starts, self.sizes = starts[:-1], np.diff(starts)
        self.unit_belongs = self.belongs[self.starts]

    def at(self, normal: JointNormal, each: Array, variances: Array) -> tuple[Array, Array, float]:
        """(each one's log of prior times volume, the step, and what the step would gain).

        `each` is the share of each effect's prior variance that the data take away. The step is
        Newton's on the average information, and the volume is from the observed information.
        """
        if len(self.starts) == 0:
            return variances, variances, 0.0
        by_unit = np.add.reduceat(each, self.starts)
        used, squares = by_unit @ self.unit_belongs, normal.random**2 @ self.belongs
        pull, stiffness = self.prior.derivatives(variances)
        gradient = (squares - used) / 2 + pull
        own = self.belongs * normal.random[:, None]
        average = own.T @ (own - normal.random_solve(own)) / 2
        expected = (by_unit**2 / self.sizes) @ self.unit_belongs / 2
        observed = expected * (2 * squares / np.maximum(used, 1e-12) - 1) - (squares - used) / 2
        curvature = np.maximum(observed + stiffness, _LEAST_CURVATURE)
        floor = np.maximum(curvature - average.diagonal(), stiffness)
        step = solve_positive(average + np.diag(floor), gradient)
        log_volume = self.prior.log_density(variances) + np.log(2 * np.pi / curvature) / 2
        limited = step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        return log_volume, limited, float(step @ gradient / 2)
