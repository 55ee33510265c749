"""Metropolis-within-Gibbs on the whitened posterior, for all groups and chains at once."""

from abc import ABC, abstractmethod

import numpy as np

from pglmm._mcecm.samplers.base import CHAINS, Chains
from pglmm._mcecm.whitening import Whitened
from pglmm._types import Array, Mask

_BEST_ACCEPTANCE = 0.44  # for a random walk in one dimension
_TAIL_DEGREES = 5


class _Metropolis(ABC):
    """Updates one coordinate of u at a time. Subclasses supply the proposal."""

    sweeps_per_draw = 1

    def __init__(self, burn_in: int) -> None:
        self.burn_in = burn_in

    @abstractmethod
    def _propose(
        self, current: Array, coordinate: int, rng: np.random.Generator
    ) -> tuple[Array, Array | float]:
        """New values (K, CHAINS), and log q(current | new) - log q(new | current)."""

    def _prepare(self, shape: tuple[int, ...]) -> None:  # noqa: B027
        """Called before a run, with the shape (K, r) of one draw."""

    def _adapt(self, sweep: int, accepted: Mask) -> None:  # noqa: B027
        """Called after each sweep of the burn-in, with what it accepted (K, r, CHAINS)."""

    def draw(self, target: Whitened, length: int, rng: np.random.Generator) -> Chains:
        problem, groups = target.problem, target.groups
        y, weights = problem.y[:, None], problem.weights[:, None]
        likelihood = target.likelihood.on((slice(None), None))
        self._prepare(target.mean.shape)

        def energy_of(eta: Array, effects: Array) -> Array:
            losses = weights * likelihood.loss(y, eta)
            return groups.sum(losses) + (effects**2).sum(axis=1) / 2

        u = rng.uniform(-1, 1, (*target.mean.shape, CHAINS))
        eta = target.centre[:, None] + groups.apply(target.loadings, u)
        effects = target.effects(u)
        energy = energy_of(eta, effects)
        accepted = np.zeros(u.shape, dtype=bool)
        draws = np.empty((*u.shape, length))
        lp, rate = np.empty((2, CHAINS, length))
        for sweep in range(-self.burn_in, length * self.sweeps_per_draw):
            for j in range(u.shape[1]):
                proposed, correction = self._propose(u[:, j], j, rng)
                step = proposed - u[:, j]
                eta_step = target.loadings[:, j, None] * step[groups.codes]
                effect_step = target.root[:, :, j, None] * step[:, None]
                new = energy_of(eta + eta_step, effects + effect_step)
                keep = rng.standard_exponential(new.shape) > new - energy - correction
                u[:, j] += step * keep
                eta += eta_step * keep[groups.codes]
                effects += effect_step * keep[:, None]
                energy = np.where(keep, new, energy)
                accepted[:, j] = keep
            if sweep < 0:
                self._adapt(sweep + self.burn_in, accepted)
            elif sweep % self.sweeps_per_draw == 0:
                i = sweep // self.sweeps_per_draw
                draws[..., i] = u
                lp[:, i], rate[:, i] = -energy.sum(axis=0), accepted.mean(axis=(0, 1))
        return Chains(draws.reshape(*u.shape[:2], -1), {"lp": lp, "acceptance_rate": rate})


class IndependenceSampler(_Metropolis):
    """Proposes from Student's t: a normal proposal would stick in a skewed posterior's tail."""

    def _propose(
        self, current: Array, coordinate: int, rng: np.random.Generator
    ) -> tuple[Array, Array | float]:
        proposed = rng.standard_t(_TAIL_DEGREES, current.shape)
        ratio = (_TAIL_DEGREES + proposed**2) / (_TAIL_DEGREES + current**2)
        return proposed, (_TAIL_DEGREES + 1) / 2 * np.log(ratio)


class RandomWalkSampler(_Metropolis):
    """A random walk whose scales adapt in batches, as in Roberts and Rosenthal (2009)."""

    sweeps_per_draw = 4  # about its autocorrelation time

    def __init__(self, burn_in: int, batch_length: int, offset: float) -> None:
        super().__init__(burn_in)
        self.batch_length = batch_length
        self.batches = offset  # more batches behind it make each adjustment smaller
        self.log_scale = self.count = np.zeros((0, 0))

    def _prepare(self, shape: tuple[int, ...]) -> None:
        if self.log_scale.shape != shape:
            self.log_scale = np.full(shape, np.log(2.4))
        self.count = np.zeros(shape)

    def _propose(
        self, current: Array, coordinate: int, rng: np.random.Generator
    ) -> tuple[Array, Array | float]:
        scale = np.exp(self.log_scale[:, coordinate, None])
        return current + scale * rng.standard_normal(current.shape), 0.0

    def _adapt(self, sweep: int, accepted: Mask) -> None:
        self.count += accepted.mean(axis=2)
        if (sweep + 1) % self.batch_length == 0:
            self.batches += 1
            too_often = self.count / self.batch_length > _BEST_ACCEPTANCE
            self.log_scale += np.where(too_often, 1, -1) * 0.2 / np.sqrt(self.batches)
            self.count[:] = 0
