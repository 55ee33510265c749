"""What each effect would add to a model's log evidence, or adds now, without fitting again.

These come from the Gaussian working model at the mode, with the other variances held, so one pass
over the data serves all the candidates. They are close for weak effects, and rank the strong ones.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pglmm._laplace.evidence import Posterior
from pglmm._model.matrices import columns_of, dense
from pglmm._model.priors import EXCESS_PRECISION, FIXED_SCALES, Prior
from pglmm._model.problem import Problem, RandomTerm
from pglmm._model.terms import FIXED, Members, ModelSpace
from pglmm._types import Array, Indices

_CHUNK_ENTRIES, _LEAST_COLUMNS = 2_000_000, 20  # fewer would repeat the model's share of the work
_LOG_SPACING = 1.5  # between the variances that a slope's evidence is summed over
_LOG_VARIANCES = _LOG_SPACING * np.arange(-5, 3)  # relative to the prior's mode


@dataclass(frozen=True, eq=False)
class Gains:
    """Log Bayes factors for the absent effects. A member's entries mean nothing."""

    alone: Array
    with_partner: Array  # for a slope and its absent fixed effect together


class Forecaster:
    def __init__(self, problem: Problem, space: ModelSpace, prior: Prior) -> None:
        self.problem, self.space, self.prior = problem, space, prior
        candidates = np.flatnonzero(space.is_candidate).tolist()
        self.fixed = space.of_factor(candidates, FIXED)
        self.slopes = [space.of_factor(candidates, i) for i in range(len(problem.terms))]
        # Terms of one width are worked on together.
        self._by_width: dict[int, list[int]] = {}
        for i in self.fixed:
            self._by_width.setdefault(len(space.effects[i].columns), []).append(i)
        self._columns = {d: space.columns(own)[0] for d, own in self._by_width.items()}
        self._slope_columns = [space.columns(own) for own in self.slopes]
        on_slope = prior.of_variances(np.array([True]))
        self._slope_variances = on_slope.mode * np.exp(_LOG_VARIANCES)
        self._slope_log_weights = on_slope.log_density(self._slope_variances) + np.log(_LOG_SPACING)

    def gains(self, model: Posterior) -> Gains:
        space = self.space
        alone, with_partner = np.zeros((2, len(space.effects)))
        for width, effects in self._by_width.items():
            step = max(_CHUNK_ENTRIES // len(self.problem.y), _LEAST_COLUMNS) // width + 1
            for low in range(0, len(effects), step):
                columns = self._columns[width][low * width : (low + step) * width]
                alone[effects[low : low + step]] = self._of_fixed(model, columns, width)
        has_partner = space.has_partner(space.mask(model.members))
        for i, effects in enumerate(self.slopes):
            if effects and self.problem.terms[i].groups.kinship is not None:
                alone[effects] = self._of_related_slopes(model, i)
                partners = space.partner[effects]
                with_partner[effects] = alone[effects] + alone[partners] * (partners >= 0)
            elif effects:
                lone, beside, with_partner[effects] = self._of_slopes(model, i)
                alone[effects] = np.where(has_partner[effects], beside, lone)
        return Gains(alone, with_partner)

    def _of_fixed(self, model: Posterior, columns: Indices, width: int) -> Array:
        X = dense(columns_of(self.problem.X, columns))
        information = _information(model, X, width)
        values, scores = information[:, 0], (model.score @ X).reshape(-1, width)
        if width > 1:
            values, vectors = np.linalg.eigh(information)
            scores = np.einsum("ua,uab->ub", scores, vectors)
        variances = (self.prior.fixed_sd * FIXED_SCALES[:, None, None]) ** 2 / width
        by_scale = _twice_log_factor(scores, values, variances).sum(axis=2) / 2
        return np.logaddexp.reduce(by_scale + model.scale_weights[:, None], axis=0)

    def _of_slopes(self, model: Posterior, i: int) -> tuple[Array, Array, Array]:
        """For a slope with mean zero, one beside its fixed effect, and one with a new fixed effect.

        The columns of a term count as independent, and other grouping factors as known.
        """
        columns, sizes = self._slope_columns[i]
        scores, information = _by_group(model, self.problem.terms[i], i, columns)
        shares = 1 / np.repeat(sizes, sizes)
        of_fixed = shares * self.prior.fixed_sd**2

        def of_mean(scores: Array, information: Array) -> Array:
            return _twice_log_factor(scores.sum(axis=-2), information.sum(axis=-2), of_fixed)

        variances = self._slope_variances[:, None, None] * shares
        lone, both = np.empty((2, len(variances), len(columns)))
        step = max(_CHUNK_ENTRIES // scores.size, 1)
        for own in (slice(low, low + step) for low in range(0, len(variances), step)):
            spread = 1 + variances[own] * information
            lone[own] = (variances[own] * scores**2 / spread - np.log(spread)).sum(axis=1)
            both[own] = lone[own] + of_mean(scores / spread, information / spread)

        beside = both - of_mean(scores, information)
        return (
            self._averaged(lone, sizes),
            self._averaged(beside, sizes),
            self._averaged(both, sizes),
        )

    def _of_related_slopes(self, model: Posterior, i: int) -> Array:
        """Related groups are not independent, so each slope needs all its information."""
        (columns, sizes), term = self._slope_columns[i], self.problem.terms[i]
        by_row = term.groups.mixed(np.eye(term.groups.rank))[term.groups.codes]
        twice_log = np.empty((len(self._slope_variances), len(columns)))
        for j, (column, size) in enumerate(zip(columns, sizes.repeat(sizes), strict=True)):
            X = by_row * term.Z[:, [column]]
            values, vectors = np.linalg.eigh(_information(model, X, X.shape[1])[0])
            variances = self._slope_variances[:, None] / size
            twice_log[:, j] = _twice_log_factor(model.score @ X @ vectors, values, variances).sum(1)
        return self._averaged(twice_log, sizes)

    def _averaged(self, twice_log: Array, sizes: Indices) -> Array:
        """Over the variances, for terms of these sizes."""
        by_term = np.add.reduceat(twice_log, np.cumsum(sizes) - sizes, axis=1) / 2
        return np.logaddexp.reduce(by_term + self._slope_log_weights[:, None], axis=0)


class Removals:
    """The change of the log evidence without some members: their posterior over their prior at 0.

    Given the fixed effects, the random effects that leave count as independent.
    """

    def __init__(self, model: Posterior) -> None:
        layout, self.model = model.layout, model
        ends = np.cumsum(layout.fixed_sizes).tolist()
        self._places = dict(zip(layout.fixed, map(range, [0, *ends], ends), strict=False))
        self._random_owner = layout.owner_of_each(model.normal.loadings)
        self._variances = model.normal.precision.variances()
        self._precision = np.linalg.inv(model.normal.covariance)
        self._excess = EXCESS_PRECISION[:, None] * layout.shares_scale
        self._known: dict[Members, tuple[Array, Array, Array]] = {}
        self._all = np.logaddexp.reduce(self._without_random(frozenset())[0])

    def change(self, dropped: Members) -> float:
        by_scale, means, covariances = self._without_random(dropped & self.model.variances.keys())
        own = [j for i in dropped for j in self._places.get(i, ())]
        if len(own) == 1:
            variances = covariances[:, own[0], own[0]] * (1 + self._excess[:, own[0]])
            twice = means[:, own[0]] ** 2 / covariances[:, own[0], own[0]] + np.log(variances)
        elif own:
            mean, covariance = means[:, own, None], covariances[:, own][:, :, own]
            twice = (mean * np.linalg.solve(covariance, mean)).sum(axis=(1, 2))
            twice += np.linalg.slogdet(covariance)[1] + np.log1p(self._excess[:, own]).sum(axis=1)
        return float(np.logaddexp.reduce(by_scale - twice / 2 if own else by_scale) - self._all)

    def _without_random(self, effects: Iterable[int]) -> tuple[Array, Array, Array]:
        """For each scale: the log evidence, and the mean and covariance of the fixed effects."""
        if (effects := frozenset(effects)) not in self._known:
            model, normal = self.model, self.model.normal
            gone = np.array([i in effects for i in model.layout.owners], dtype=bool)
            own = gone[self._random_owner]
            coupling, variances = normal.coupling[own], self._variances[own]
            alone = normal.random[own] + coupling @ normal.fixed  # with no fixed effects
            precisions = self._precision + (coupling.T / variances) @ coupling
            precisions = precisions + self._excess[:, None] * np.eye(len(normal.fixed))
            pull = self._precision @ normal.fixed + coupling.T @ (alone / variances)
            covariances = np.linalg.inv(precisions)
            means = covariances @ pull
            twice = means @ pull - np.linalg.slogdet(precisions)[1] + np.log1p(self._excess).sum(1)
            twice -= (alone**2 / variances + np.log(variances)).sum()
            self._known[effects] = twice / 2 - model.log_volumes[gone].sum(), means, covariances
        return self._known[effects]


def _twice_log_factor(scores: Array, information: Array, variance: Array) -> Array:
    """For a normal effect of this variance against none, given its score and information at 0."""
    spread = 1 + variance * np.maximum(information, 0.0)
    return variance * scores**2 / spread - np.log(spread)


def _information(model: Posterior, X: Array, width: int) -> Array:
    """Of each `width` new columns, after the model's own effects."""
    normal = model.normal
    weighted = X * normal.weights[:, None]
    projected = np.concatenate([normal.X.T @ weighted, normal.loadings.transposed_dot(weighted)])
    return _blocks(X, weighted, width) - _blocks(projected, normal.solve(projected), width)


def _blocks(left: Array, right: Array, width: int) -> Array:
    """The blocks on the diagonal of left' right."""
    if width == left.shape[1]:
        return (left.T @ right)[None]
    shape = (len(left), left.shape[1] // width, width)
    return np.einsum("nua,nub->uab", left.reshape(shape), right.reshape(shape))


def _by_group(model: Posterior, term: RandomTerm, i: int, columns: Indices) -> tuple[Array, Array]:
    """Each group's score and information for each column, given its other effects of factor i."""
    Z, groups, weights = term.Z, term.groups, model.normal.weights
    scores = groups.cross(model.score[:, None], Z)[:, 0]
    information = groups.squares(Z, weights)
    for part in model.normal.loadings.parts:
        if part.term == i:
            own, shared = (
                model.normal.precision.of_part(part),
                groups.cross(part.values, Z, weights),
            )
            information -= np.square(own.blocks.root.transpose(0, 2, 1) @ shared).sum(axis=1)
    return scores[:, columns], np.maximum(information[:, columns], 0.0)
