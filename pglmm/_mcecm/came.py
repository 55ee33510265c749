"""Pajor's corrected arithmetic mean estimator (CAME) of the marginal log-likelihood."""

import numpy as np
from scipy import special

from pglmm._mcecm.whitening import Whitened
from pglmm._model.elementary import exp
from pglmm._types import Array

_BOX = 5.0  # half the width of the box, in posterior standard deviations
_WIDE_SHARE, _WIDE_SCALE = 8, 2.0  # one point in eight is spread twice as wide, for the tails
_CHUNK_ENTRIES = 4_000_000


def came(
    whitened: Whitened, u: Array, weights: Array, points: int, rng: np.random.Generator
) -> float:
    """Estimate log f(y) from weighted posterior draws `u` (K, r, M) and `points` more.

    For any box B, f(y) = E_s[f(y, u) 1(u in B) / s(u)] / P(B | y). The draws place the box and
    the importance density s, and their share inside the box estimates P(B | y).
    """
    n_groups, r, _ = u.shape
    centre = np.einsum("krm,km->kr", u, weights)[:, :, None]
    variance = np.einsum("krm,km->kr", (u - centre) ** 2, weights)[:, :, None]
    # Moments within sampling noise of the working model's are taken as the working model's.
    noise = (weights**2).sum(axis=1)[:, None, None]
    centre = centre * np.maximum(1 - 2 * noise / np.maximum(centre**2, 1e-300), 0)
    scale = np.sqrt(np.maximum(variance - 2 * np.sqrt(noise), 1.0))
    inside = (np.abs(u - centre) <= _BOX * scale).all(axis=1)
    log_mass = np.log(np.maximum((weights * inside).sum(axis=1), 1 / u.shape[2]))

    chunks = -(-points * n_groups * r // _CHUNK_ENTRIES)
    size = max(-(-points // chunks), 2 * _WIDE_SHARE)
    sums = []
    for _ in range(chunks):
        z, log_density = _stratified_points(n_groups, r, size, rng)
        log_ratio = -whitened.energies(centre + scale * z) - log_density
        log_ratio[(np.abs(z) > _BOX).any(axis=1)] = -np.inf
        sums.append(_log_sum_exp(log_ratio))
    log_mean = _log_sum_exp(np.column_stack(sums)) - np.log(chunks * size)
    return whitened.log_likelihood(log_mean - log_mass + np.log(scale).sum(axis=(1, 2)))


def _log_sum_exp(values: Array) -> Array:
    top = values.max(axis=1, keepdims=True)
    return top[:, 0] + np.log(exp(values - top).sum(axis=1))


def _stratified_points(
    n_groups: int, r: int, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Latin hypercube points from a mixture of two normals, and the log of their density.

    The density lacks the factor (2 pi)^(-r/2), as does the prior's in `Whitened.energies`.
    """
    wide = size // _WIDE_SHARE
    pieces = []
    for count, spread in ((size - wide, 1.0), (wide, _WIDE_SCALE)):
        quantiles = spread * special.ndtri((np.arange(count) + 0.5) / count)
        pieces.append(rng.permuted(np.broadcast_to(quantiles, (n_groups, r, count)), axis=2))
    z = np.concatenate(pieces, axis=2)
    half_square = np.einsum("krm,krm->km", z, z) / 2
    narrow_part = np.log(1 - wide / size) - half_square
    wide_part = np.log(wide / size) - r * np.log(_WIDE_SCALE) - half_square / _WIDE_SCALE**2
    return z, np.logaddexp(narrow_part, wide_part)
