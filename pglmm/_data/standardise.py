"""Centring and scaling columns, and finding those that add nothing."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pglmm._data.encode import Encoded
from pglmm._model.matrices import column_sums, squares_about
from pglmm._types import Array, Indices, Mask, Matrix


def moments(values: Matrix, weights: Array) -> tuple[Array, Array]:
    """Each column's weighted mean and standard deviation, with divisor N."""
    share = weights / weights.sum()
    mean = column_sums(values, share)
    if isinstance(values, np.ndarray):
        return mean, np.sqrt(squares_about(values, mean, share))
    column = np.repeat(np.arange(len(mean)), np.diff(values.indptr))
    stored = share[values.indices]
    squares = np.bincount(column, stored * (values.data - mean[column]) ** 2, len(mean))
    zeros = 1 - np.bincount(column, stored, len(mean))
    return mean, np.sqrt(squares + np.where(zeros > 1e-10, zeros, 0) * mean**2)


@dataclass(frozen=True, eq=False)
class Standardised:
    values: Matrix  # the user's columns times `transform`
    transform: "sparse.csr_array[np.float64]"  # (k, k): from our coefficients to the user's

    def mixed(self, mixing: "sparse.csr_array[np.float64]") -> "Standardised":
        """With the columns replaced by these combinations of them."""
        values, transform = self.values @ mixing, self.transform @ mixing
        if isinstance(values, np.ndarray):
            return Standardised(np.ascontiguousarray(values), transform)
        return Standardised(sparse.csc_array(values), transform)


def standardise(encoded: Encoded, weights: Array, centre: bool, scale: bool = True) -> Standardised:
    """Unit mean square, about the mean if `centre`, which needs `encoded.ones` to absorb it.

    A sparse column is scaled by its standard deviation but stays uncentred unless it is mostly
    filled: with a free intercept the fit is the same.
    """
    values, k = encoded.values, len(encoded.names)
    mean, sd = moments(values, weights)
    spread = sd.copy() if centre else np.hypot(mean, sd)
    shift = mean * centre
    ones = encoded.ones()[: k if centre else encoded.intercept]
    spread[ones], shift[ones] = 1.0 if encoded.intercept else np.hypot(mean, sd)[ones], 0.0
    if not scale:  # one divisor for all, which keeps the columns' ratios
        spread[:] = np.sqrt(np.mean(spread**2))
    if not isinstance(values, np.ndarray):
        shift *= np.diff(values.indptr) > values.shape[0] / 2
    transform = _transform(shift, spread, ones)
    if not isinstance(values, np.ndarray):
        return Standardised(sparse.csc_array(values @ transform), transform)
    centred = values - shift
    centred /= spread
    return Standardised(centred, transform)


def _transform(shift: Array, spread: Array, ones: Indices) -> "sparse.csr_array[np.float64]":
    """The diagonal 1 / spread, and -shift / spread in the rows `ones`."""
    k, shifted = len(shift), shift.nonzero()[0]
    rows = np.concatenate([np.arange(k), ones.repeat(len(shifted))])
    columns = np.concatenate([np.arange(k), *[shifted] * len(ones)])
    entries = np.concatenate([1 / spread, *[-shift[shifted] / spread[shifted]] * len(ones)])
    order = np.lexsort((columns, rows))
    starts = rows[order].searchsorted(np.arange(k + 1))
    return sparse.csr_array((entries[order], columns[order], starts), shape=(k, k))


def orthonormalised(columns: Standardised, together: Indices, weights: Array) -> Standardised:
    """Each set of columns orthonormal: the coding of group lasso fits in format version 1."""
    blocks = []
    for members in np.split(np.arange(len(together)), np.flatnonzero(np.diff(together)) + 1):
        if len(members) == 1:
            blocks.append(np.ones((1, 1)))
            continue
        part = columns.values[:, members]
        part = part if isinstance(part, np.ndarray) else part.toarray()
        values, vectors = np.linalg.eigh(np.cov(part.T, aweights=weights, ddof=0))
        blocks.append((vectors / np.sqrt(np.where(values > 1e-10, values, 1.0))) @ vectors.T)
    return columns.mixed(sparse.csr_array(sparse.block_diag(blocks)))


def redundant(
    encoded: Encoded, weights: Array, centre: bool, alone: Mask
) -> tuple[list[int], dict[int, int]]:
    """The constant columns, and for each copy of a column (in any units) the first of its kind.

    Without `centre`, a column and a shifted copy of it are different columns. Only the columns
    marked `alone` count as copies: the others are needed to complete their term.
    """
    values = encoded.values
    mean, sd = moments(values, weights)
    flat = sd <= 1e-11 * np.abs(mean)
    constant = flat & (centre | encoded.intercept | (mean == 0))
    constant[encoded.ones()] = False
    shift, spread = (mean, sd) if centre else (0 * mean, np.hypot(mean, sd))
    candidates = np.flatnonzero(~flat & alone)
    # Copies have the same projection on any vector, so sorting by one brings them together.
    probes = np.random.default_rng(0).uniform(-1.7, 1.7, (len(weights), 3))
    probes *= np.sqrt(weights / weights.sum())[:, None]
    projected = (values.T @ probes - np.outer(shift, probes.sum(axis=0)))[candidates]
    projected *= np.sign(projected[:, :1]) / spread[candidates, None]
    order = np.argsort(projected[:, 0], kind="stable")
    same = np.abs(np.diff(projected[order], axis=0)).max(axis=1, initial=0) < 1e-9
    copies: dict[int, int] = {}
    if same.any():
        for run in np.split(candidates[order], np.flatnonzero(~same) + 1):
            copies |= {int(j): int(run.min()) for j in run if j != run.min()}
    return np.flatnonzero(constant).tolist(), copies
