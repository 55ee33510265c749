"""The precision of several grouping factors, with the largest eliminated.

With H = [[D, B], [B', C]], L L' = D^-1 and G = L'B, the Schur complement is S = C - G'G.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pglmm._compiled import compiled
from pglmm._model.matrices import product, times
from pglmm._solvers.links import Links, Pattern
from pglmm._solvers.loadings import Loadings
from pglmm._solvers.precision import BlockPrecision, Precision
from pglmm._solvers.stack import Stack
from pglmm._types import Array, Indices, Operand

_DENSE_SHARE = 0.15  # of B's entries; with more, BLAS on all of them beats a loop over the links
_SPARSE_COST = 500  # of making a sparse matrix at all, in links


class SchurPrecision(Precision):
    """Factorises the blocks of S that `links` names."""

    def __init__(self, loadings: Loadings, weights: Array, links: Links) -> None:
        super().__init__(loadings.parts, weights)
        first, *rest = loadings.parts
        self.links, self.head = links, BlockPrecision(first, weights)
        self.values = rest[0].values if len(rest) == 1 else np.hstack([p.values for p in rest])
        self._whitened = first.groups.apply(first.values, self.head.blocks.root)  # (N, r): A L
        self._shared = np.zeros((len(links.columns), first.width))  # G', link by link
        flat = np.zeros(links.entries)
        _add_rows(
            self._whitened, self.values, weights, links.positions, links.slots, links.pattern,
            self._shared, flat,
        )  # fmt: skip
        is_full = len(links.columns) + _SPARSE_COST > _DENSE_SHARE * first.groups.count * links.size
        self._is_dense = is_full and links.entries == links.size**2
        if self._is_dense:
            flat -= product(self.G, self.G).ravel()
        else:
            _subtract_groups(*self._walk, flat)
        self.stacks = [(effects, Stack(blocks)) for effects, blocks in links.stacks(flat)]
        self.log_determinant = self.head.log_determinant + sum(
            stack.log_determinant for _, stack in self.stacks
        )

    @property
    def _walk(self) -> tuple[Indices, Indices, Indices, Pattern, Array]:
        """The loops over pairs of links go effect by effect, which keeps to one row of S."""
        links = self.links
        return links.by_effect, links.groups.codes, links.starts, links.ends, self._shared.T.copy()

    @cached_property
    def G(self) -> Operand:
        first, links = self.parts[0], self.links
        if self._is_dense:
            G = np.zeros((first.groups.count, first.width, links.size))
            G[links.groups.codes, :, links.columns] = self._shared
            return G.reshape(first.size, links.size)
        entries = (self._shared[:, :, None], links.columns, links.starts)
        if first.width == 1:
            return sparse.csr_array((self._shared[:, 0], *entries[1:]), (first.size, links.size))
        return sparse.bsr_array(entries, (first.size, links.size)).tocsr()

    @cached_property
    def _transposed(self) -> Operand:
        return self.G.T

    def solve_rest(self, v: Array) -> Array:
        """S^-1 v."""
        solved = np.empty_like(v)
        for effects, stack in self.stacks:
            solved[effects] = stack.solve(v[effects])
        return solved

    def solve(self, v: Array) -> Array:
        size = self.parts[0].size
        top = self.head.blocks.through_root(v[:size], transposed=True)
        rest = self.solve_rest(v[size:] - times(self._transposed, top))
        return np.concatenate([self.head.blocks.through_root(top - times(self.G, rest)), rest])

    def spread(self) -> list[Array]:
        return self._spread

    @cached_property
    def _spread(self) -> list[Array]:
        # H^-1 = [[L (I + F G') L', -L F], [-F'L', S^-1]] with F = G S^-1, needed only on the links.
        first, links = self.parts[0], self.links
        inverses = [stack.inverse.ravel() for _, stack in self.stacks]
        inverse = inverses[0] if len(inverses) == 1 else np.concatenate(inverses)
        if self._is_dense:
            F = times(self.G, inverse.reshape(links.size, -1)).reshape(-1, first.width, links.size)
            F = F[links.groups.codes, :, links.columns]
        else:
            F = np.zeros_like(self._shared)
            _times_inverse(*self._walk, inverse, F)
        inner = links.groups.cross(F, self._shared)
        head = self._whitened + first.groups.apply(self._whitened, inner)
        rest = np.empty_like(self.values)
        _spread_rows(
            self._whitened, self.values, links.positions, links.slots, links.pattern, inverse, F,
            head, rest,
        )  # fmt: skip
        head = first.groups.apply(head, self.head.blocks.root.transpose(0, 2, 1))
        ends = np.cumsum([part.width for part in self.parts[1:-1]], dtype=int)
        return [head, *np.split(rest, ends, axis=1)]


@compiled
def _add_rows(
    whitened: Array,
    values: Array,
    weights: Array,
    positions: Indices,
    slots: Indices,
    pattern: Pattern,
    shared: Array,
    flat: Array,
) -> None:
    """Add each row's part of G to `shared`, and of C to `flat`."""
    block, row, column = pattern
    for n in range(len(values)):
        for c in range(values.shape[1]):
            i, weighted = positions[n, c], weights[n] * values[n, c]
            for s in range(whitened.shape[1]):
                shared[slots[n, c], s] += weighted * whitened[n, s]
            for d in range(values.shape[1]):
                if block[i] == block[positions[n, d]]:
                    flat[row[i] + column[positions[n, d]]] += weighted * values[n, d]


@compiled
def _subtract_groups(
    order: Indices, groups: Indices, starts: Indices, ends: Pattern, shared: Array, flat: Array
) -> None:
    """Subtract G'G, where the pattern has room for it."""
    block, row, column = ends
    for s in range(len(shared)):
        for a in order:
            own, start, left = block[a], row[a], shared[s, a]
            for b in range(np.uintp(starts[groups[a]]), np.uintp(starts[groups[a] + 1])):
                if block[b] == own:
                    flat[start + column[b]] -= left * shared[s, b]


@compiled
def _times_inverse(
    order: Indices,
    groups: Indices,
    starts: Indices,
    ends: Pattern,
    shared: Array,
    inverse: Array,
    F: Array,
) -> None:
    block, row, column = ends
    for s in range(len(shared)):
        for a in order:
            own, start, total = block[a], row[a], 0.0
            for b in range(np.uintp(starts[groups[a]]), np.uintp(starts[groups[a] + 1])):
                if block[b] == own:
                    total += inverse[start + column[b]] * shared[s, b]
            F[a, s] = total


@compiled
def _spread_rows(
    whitened: Array,
    values: Array,
    positions: Indices,
    slots: Indices,
    pattern: Pattern,
    inverse: Array,
    F: Array,
    head: Array,
    rest: Array,
) -> None:
    """Fill `rest` with its part of A H^-1, and add what passes through F to `head`."""
    block, row, column = pattern
    for n in range(len(values)):
        for c in range(values.shape[1]):
            i, total = positions[n, c], 0.0
            for s in range(whitened.shape[1]):
                head[n, s] -= values[n, c] * F[slots[n, c], s]
                total -= whitened[n, s] * F[slots[n, c], s]
            for d in range(values.shape[1]):
                if block[i] == block[positions[n, d]]:
                    total += values[n, d] * inverse[row[i] + column[positions[n, d]]]
            rest[n, c] = total
