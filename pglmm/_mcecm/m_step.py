"""The M-step: minimise the penalised Q-function, with the whitened draws u as missing data.

As theta moves, the draws of alpha = m(theta) + L(theta) u move with the Gaussian working model
that the E-step fixed. This is still an EM step, for any such m and L. Since u says almost nothing
about theta, it goes nearly all the way to the maximum, where a step with alpha held fixed crawls.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pglmm._mcecm.whitening import Whitened, batch_losses
from pglmm._model.problem import Problem
from pglmm._solvers.loadings import Loadings
from pglmm._solvers.marginal import MarginalPoint
from pglmm._solvers.modes import Mode
from pglmm._solvers.precision import BlockPrecision
from pglmm._types import Array


@dataclass(frozen=True, eq=False)
class Expectation:
    """What an E-step hands to the M-step."""

    mode: Mode  # the working model is the quadratic expansion here
    u: Array  # (K, r, M)
    weights: Array  # (K, M), summing to one in each group

    @cached_property
    def first_moment(self) -> Array:
        return np.einsum("krm,km->kr", self.u, self.weights)

    @cached_property
    def second_moment(self) -> Array:
        return (self.u * self.weights[:, None]) @ self.u.transpose(0, 2, 1)


def moved(problem: Problem, theta: Array, anchor: Mode) -> tuple[Whitened, Mode]:
    """The change of variables and the mode at theta, in the working model at `anchor`."""
    loadings = Loadings(problem, theta, columns=[anchor.loadings.parts[0].columns])
    part = loadings.parts[0]
    precision = BlockPrecision(part, anchor.weights)
    response = anchor.score + anchor.weights * (anchor.eta - problem.fixed_part(theta))
    mean = precision.solve(loadings.transposed_dot(response))
    whitened = Whitened(problem, theta, part, precision, mean)
    score = anchor.score - anchor.weights * (whitened.centre - anchor.eta)
    mode = Mode(
        loadings, precision, mean, whitened.centre, score, anchor.weights, 0 * score, np.nan
    )
    return whitened, mode


class QPoint(MarginalPoint):
    """Q(theta) = E[-log f(y | alpha) + alpha'alpha / 2] - log |L|, with its gradient."""

    def __init__(
        self,
        problem: Problem,
        theta: Array,
        expectation: Expectation,
        known: tuple[Whitened, Mode] | None = None,
    ) -> None:
        """`known` is what `moved` gives here, if the caller has it."""
        super().__init__(problem, theta)
        self.expectation, anchor = expectation, expectation.mode
        try:
            whitened, self.mode = known or moved(problem, theta, anchor)
        except np.linalg.LinAlgError:
            self.value = np.inf
            return
        self.whitened, mean, precision = whitened, self.mode.u, self.mode.precision
        self._response = anchor.score + anchor.weights * (anchor.eta - problem.fixed_part(theta))
        loss, self._scores = whitened.averages(expectation.u, expectation.weights)
        self._shift = np.einsum("krs,ks->kr", whitened.root, expectation.first_moment)
        self._scatter = whitened.root @ expectation.second_moment
        prior = mean @ (mean / 2 + self._shift.ravel()) + np.vdot(self._scatter, whitened.root) / 2
        constant = problem.constant(whitened.dispersion)
        self.value = float(loss + prior + precision.log_determinant / 2 - constant)

    def at(self, theta: Array) -> "QPoint":
        return QPoint(self.problem, theta, self.expectation)

    def _gradient(self) -> Array:
        """Differentiate backwards through alpha = m + L u, m = H^-1 A'c and L L' = H^-1."""
        whitened, expectation = self.whitened, self.expectation
        part, groups, weights = whitened.part, whitened.groups, self.mode.weights
        mean, root = whitened.mean, whitened.root
        root_t = root.transpose(0, 2, 1)
        pulled = groups.cross(part.values, self._scores)
        by_mean = mean + self._shift - pulled[:, :, 0]
        by_root = mean[:, :, None] * expectation.first_moment[:, None] + self._scatter
        by_root -= pulled[:, :, 1:]
        adjoint = self.mode.precision.solve(by_mean.ravel()).reshape(mean.shape)

        # Twice the gradient in H: from log |L|, from the Cholesky factor, and from m.
        lower = np.tril(by_root.transpose(0, 2, 1) @ root)
        inner = np.eye(part.width) - lower - np.tril(lower, -1).transpose(0, 2, 1)
        outer = adjoint[:, :, None] * mean[:, None]
        by_precision = root @ inner @ root_t - outer - outer.transpose(0, 2, 1)

        adjoint_rows = adjoint[groups.codes]
        by_values = self._response[:, None] * adjoint_rows
        by_values += weights[:, None] * groups.apply(part.values, by_precision)
        by_values -= groups.apply(self._scores, np.concatenate([mean[:, None], root_t], axis=1))
        by_eta = -self._scores[:, 0] - weights * np.einsum("nr,nr->n", part.values, adjoint_rows)

        def of_dispersion(dispersion: float) -> float:
            losses = batch_losses(
                self.problem, dispersion, whitened.centre, whitened.loadings, expectation.u
            )
            return float(np.vdot(losses, expectation.weights))

        return self._chain_rule(by_eta, [(part, by_values)], of_dispersion)
