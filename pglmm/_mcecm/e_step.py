"""The E-step: draw the random effects, or reweight the last draws while they still serve."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pglmm._mcecm.m_step import Expectation
from pglmm._mcecm.samplers.base import CHAINS, Chains, Sampler
from pglmm._mcecm.whitening import Whitened
from pglmm._model.elementary import exp
from pglmm._model.problem import Problem
from pglmm._solvers.modes import Mode
from pglmm._types import Array, Indices

# Draw again when the effective share of the draws falls below these.
_LEAST_MEAN_SHARE = 0.8
_LEAST_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws of u, with what is needed to reweight them to another theta."""

    chains: Chains
    columns: Indices  # the columns of Gamma that were drawn
    energies: Array  # (K, M) under the theta that they were drawn at

    @classmethod
    def draw(
        cls, sampler: Sampler, target: Whitened, size: int, rng: np.random.Generator
    ) -> "Sample":
        chains = sampler.draw(target, -(-size // CHAINS), rng)
        return cls(chains, target.part.columns, target.energies(chains.u))

    def on(self, columns: Indices, rng: np.random.Generator) -> "Sample":
        """For a model with other effects. Those that it adds are drawn standard normal.

        Those that it lacks are standard normal in its posterior, so they stay in the weights.
        """
        if np.array_equal(columns, self.columns):
            return self
        old, is_kept = self.chains.u, np.isin(self.columns, columns)
        u = rng.standard_normal((len(old), len(columns), old.shape[2]))
        u[:, np.isin(columns, self.columns)] = old[:, is_kept]
        energies = self.energies + ((u**2).sum(axis=1) - (old**2).sum(axis=1)) / 2
        return Sample(Chains(u, self.chains.statistics), columns, energies)

    def weights_at(self, target: Whitened) -> Array:
        """Self-normalised importance weights for the posterior in `target`."""
        log_ratio = self.energies - target.energies(self.chains.u)
        weights = exp(log_ratio - log_ratio.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def loss_at(self, target: Whitened) -> float:
        """The importance estimate of minus the log-likelihood in `target`, up to a constant."""
        log_ratio = self.energies - target.energies(self.chains.u)
        return -target.log_likelihood(special.logsumexp(log_ratio, axis=1))


class EStep:
    """Keeps the current sample, and grows it by a tenth each time that it must draw again."""

    def __init__(
        self, problem: Problem, sampler: Sampler, size: int, most: int, rng: np.random.Generator
    ) -> None:
        self.problem, self.sampler, self.rng = problem, sampler, rng
        self.size, self.first_size, self.most = size, size, most
        self.sample: Sample | None = None
        self.runs = 0
        self._last: Expectation | None = None

    def __call__(self, theta: Array, mode: Mode) -> Expectation:
        if self._last is None or self._last.mode is not mode or self.sample is None:
            self._last = self._expectation(theta, mode)
        return self._last

    def _expectation(self, theta: Array, mode: Mode) -> Expectation:
        target = Whitened.at_mode(self.problem, theta, mode)
        if self.sample is not None:
            sample = self.sample = self.sample.on(target.part.columns, self.rng)
            weights = sample.weights_at(target)
            share = 1 / (weights**2).sum(axis=1) / weights.shape[1]
            if (
                share.mean() > _LEAST_MEAN_SHARE
                and np.sort(share)[len(share) // 100] > _LEAST_SHARE
            ):
                return Expectation(mode, sample.chains.u, weights)
            self.size = min(round(1.1 * self.size), self.most)
        sample = self.sample = Sample.draw(self.sampler, target, self.size, self.rng)
        self.runs += 1
        weights = np.full_like(sample.energies, 1 / sample.energies.shape[1])
        return Expectation(mode, sample.chains.u, weights)

    def grow_to(self, size: float) -> None:
        """Make the next E-step draw afresh at this size, if that is many more draws than now."""
        size = min(round(size), self.most)
        if size > 1.5 * self.size or self.size < size == self.most:
            self.size, self.sample = size, None
