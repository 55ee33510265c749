"""Moves between the effects of nested factors.

The data pin down the sum of a class's effect and its school's, so updates of one factor at a time
would crawl. This one holds every sum, and so the likelihood, and shares it out anew.
"""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from pglmm._averaging.chain import State
from pglmm._averaging.moves import Block, Terms
from pglmm._model.groups import sum_by
from pglmm._model.priors import log_variance_kernel
from pglmm._model.problem import Problem
from pglmm._types import Array, Indices

_STRIDE, _LONGEST_STRIDE = 6.0, 2.0  # a log variance's error is at least the root of 2 / groups


@dataclass(frozen=True, eq=False)
class Nesting:
    problem: Problem
    terms: Terms
    inner: int
    outer: int
    parent: Indices  # each inner group's outer one
    # For each column that both factors have as an effect of its own: its places, and those effects.
    shared: list[tuple[int, int, int, int]]

    def update(self, state: State, rng: np.random.Generator) -> None:
        term = self.problem.terms[self.outer]
        for c, (i, o, small, large) in product(range(len(state.f)), self.shared):
            if state.inside[c, small] and state.inside[c, large]:
                inner, outer = (
                    state.effects[self.inner][c, :, i],
                    state.effects[self.outer][c, :, o],
                )
                logs = state.log_variances[c]
                change = (
                    self._shared_out(inner + outer[self.parent], logs, small, large, rng) - outer
                )
                outer += change
                inner -= change[self.parent]
                moved = term.Z[:, o] * change[term.groups.codes]
                state.parts[self.outer, c] += moved
                state.parts[self.inner, c] -= moved

    def _shared_out(
        self, sums: Array, logs: Array, small: int, large: int, rng: np.random.Generator
    ) -> Array:
        """Step in the outer log variance, with the outer effects integrated out, and draw those."""
        count, terms = self.problem.terms[self.outer].groups.count, self.terms
        pull = sum_by(self.parent, sums, count) / np.exp(logs[small])
        precision = np.bincount(self.parent, minlength=count) / np.exp(logs[small])

        def log_posterior(variance: float) -> float:
            spread = 1 + variance * precision
            prior = log_variance_kernel(
                variance, terms.variance_scale[large], terms.variance_rise[large]
            )
            return float((variance * pull**2 / spread - np.log(spread)).sum() / 2 + prior)

        new = logs[large] + rng.standard_normal() * min(_STRIDE / count**0.5, _LONGEST_STRIDE)
        if (
            log_posterior(np.exp(new)) - log_posterior(np.exp(logs[large]))
            > -rng.standard_exponential()
        ):
            logs[large] = new
        variances = 1 / (np.exp(-logs[large]) + precision)
        return variances * pull + np.sqrt(variances) * rng.standard_normal(count)


def nestings(problem: Problem, terms: Terms, blocks: list[Block]) -> list[Nesting]:
    found = []
    for (a, inner), (b, outer) in permutations(enumerate(problem.terms), 2):
        parent = np.zeros(inner.groups.count, dtype=int)
        parent[inner.groups.codes] = outer.groups.codes
        if (parent[inner.groups.codes] == outer.groups.codes)[problem.weights > 0].all():
            probe = np.random.default_rng(0).standard_normal(len(problem.y))
            is_same = np.isclose((probe @ inner.Z)[:, None], probe @ outer.Z, rtol=1e-9, atol=0)
            is_same &= (blocks[a].z_share == 1)[:, None] & (blocks[b].z_share == 1)
            shared = [
                (i, o, blocks[a].z_owner[i], blocks[b].z_owner[o]) for i, o in np.argwhere(is_same)
            ]
            found.append(Nesting(problem, terms, a, b, parent, shared))
    return found
