"""The lasso, MCP and SCAD on groups of parameters, with an optional ridge part.

All three have the same form. As a function of a group's norm t, the derivative is `slope` up to
t = `bend`, falls linearly to zero at t = `flat`, and stays there. Solvers see only those numbers.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pglmm._model.groups import sum_by
from pglmm._types import Array, Indices, Mask

_NEVER, _TINY = 1e100, 1e-100

# name -> (bend, default gamma), with the bend in units of lambda / curvature
SHAPES = {"lasso": (_NEVER, 2 * _NEVER), "MCP": (0.0, 3.0), "SCAD": (1.0, 4.0)}


@dataclass(frozen=True, eq=False)
class Penalty:
    """A penalty on theta, on the scale of the total negative log-likelihood.

    `group` has a label for each parameter, in runs; the other arrays have an entry for each group.
    """

    group: Indices
    slope: Array
    bend: Array
    flat: Array
    ridge: Array
    # Adds -barrier * log(norm), a prior that keeps a group off zero. It is smooth, so a solver
    # takes it as part of the loss.
    barrier: Array | None = None

    @classmethod
    def none(cls, size: int) -> "Penalty":
        zeros = np.zeros(size)
        return cls(np.arange(size), zeros, zeros, np.ones(size), zeros)

    @cached_property
    def penalised(self) -> Mask:
        """For each parameter, whether any penalty acts on it."""
        return ((self.slope > 0) | (self.ridge > 0))[self.group]

    @cached_property
    def is_none(self) -> bool:
        return self.barrier is None and not self.penalised.any()

    def scaled(self, factor: float) -> "Penalty":
        """A barrier stands against the log-likelihood itself, and so is not scaled."""
        if factor == 1 or self.is_none:
            return self
        return replace(self, slope=self.slope * factor, ridge=self.ridge * factor)

    def on(self, index: Indices) -> "Penalty":
        """The penalty on theta[index], with the rest taken as zero."""
        if self.is_none:
            return Penalty.none(len(index))
        kept, group = np.unique(self.group[index], return_inverse=True)
        slope, bend, flat, ridge = (a[kept] for a in (self.slope, self.bend, self.flat, self.ridge))
        barrier = None if self.barrier is None else self.barrier[kept]
        return Penalty(group, slope, bend, flat, ridge, barrier)

    def norms(self, values: Array) -> Array:
        """The Euclidean norm of each group."""
        return np.sqrt(sum_by(self.group, values**2, len(self.slope)))

    def value(self, theta: Array) -> float:
        return 0.0 if self.is_none else float(self.values(self.norms(theta)).sum())

    def pulls_on(self, theta: Array) -> bool:
        """Whether its slope is not zero at some group that is not."""
        return not self.is_none and bool((norms := self.norms(theta)) @ self.derivative(norms))

    def barrier_value(self, theta: Array) -> float:
        if self.barrier is None:
            return 0.0
        return float(-self.barrier @ np.log(np.maximum(self.norms(theta), _TINY)))

    def total(self, theta: Array) -> float:
        return self.value(theta) + self.barrier_value(theta)

    def with_barrier(self, theta: Array, gradient: Array, gram: Array) -> tuple[Array, Array]:
        """A loss's gradient and curvature, plus the barrier's. Its curvature is the convex part."""
        if self.barrier is None:
            return gradient, gram
        direction = theta / np.maximum(self.norms(theta)[self.group], _TINY) ** 2
        pull = self.barrier[self.group] * direction
        same_group = self.group[:, None] == self.group
        return gradient - pull, gram + same_group * np.outer(pull, direction)

    def values(self, t: Array) -> Array:
        """Each group's penalty at the norms `t`, whose last axis is the groups."""
        width = self.flat - self.bend
        past = np.minimum(np.maximum(t - self.bend, 0), width)
        folded = np.minimum(t, self.bend) + past - past**2 / (2 * width)
        return self.slope * folded + 0.5 * self.ridge * t**2

    def derivative(self, norms: Array) -> Array:
        """The derivative in each group's norm."""
        fading = np.clip((self.flat - norms) / (self.flat - self.bend), 0, 1)
        return self.slope * fading + self.ridge * norms

    def violations(self, theta: Array, gradient: Array) -> Array:
        """For each group, the distance of minus the loss's gradient from the subdifferential."""
        t = self.norms(theta)
        pull = self.derivative(t) / np.where(t > 0, t, 1)
        residual = self.norms(gradient + pull[self.group] * theta)
        return np.where(t > 0, residual, np.maximum(residual - self.slope, 0))


@dataclass(frozen=True)
class PenaltyShape:
    """The user's choice of penalty, before any lambda is given."""

    name: str = "MCP"
    gamma: float | None = None
    alpha: float = 1.0

    def at(self, group: Indices, lambdas: Array, curvature: float, sample_size: float) -> Penalty:
        """The penalty with a lambda for each group, for a loss that is a mean over the sample.

        MCP and SCAD are stretched by 1 / `curvature`, so that `gamma` means the same in every
        family: their concavity is then the share 1 / gamma of the loss's own curvature.
        """
        bend, gamma = SHAPES[self.name]
        if self.gamma is not None and self.name != "lasso":
            gamma = self.gamma
        sparse = lambdas * self.alpha
        unit = np.where(sparse > 0, sparse / curvature, 1.0)
        ridge = lambdas * (1 - self.alpha)
        return Penalty(group, sample_size * sparse, bend * unit, gamma * unit, sample_size * ridge)
