"""A quick check of the final chains, which does not wait for ArviZ to be imported."""

import numpy as np

from pglmm._mcecm.engine import Draws
from pglmm._mcecm.samplers.base import CHAINS
from pglmm._types import Array

_LEAST_EFFECTIVE_SIZE = 40
_WORST_R_HAT = 1.1


def split_diagnostics(chains: Array) -> tuple[Array, Array]:
    """Split R-hat and the effective sample size of (quantities, chains, draws)."""
    half = chains.shape[2] // 2
    split = chains[:, :, : 2 * half].reshape(len(chains), -1, half)
    means = split.mean(axis=2)
    spectrum = np.abs(np.fft.rfft(split - means[:, :, None], 2 * half)) ** 2
    autocovariance = np.fft.irfft(spectrum.mean(axis=1))[:, :half] / half
    within = np.maximum(autocovariance[:, :1] * half / (half - 1), 1e-300)
    total = autocovariance[:, :1] + means.var(axis=1, ddof=1)[:, None] + 1e-300
    correlation = 1 - (within - autocovariance) / total
    pairs = correlation[:, : half // 2 * 2].reshape(len(chains), -1, 2).sum(axis=2)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=1).sum(axis=1) - 1
    return np.sqrt(total / within)[:, 0], split.shape[1] * half / np.maximum(time, 0.3)


def mixing_problem(draws: Draws) -> str | None:
    """What is wrong with the chains and what to change, or None."""
    if draws.effects.size == 0:
        return None
    chains = draws.effects.reshape(-1, CHAINS, draws.effects.shape[2] // CHAINS)
    pieces = [split_diagnostics(part) for part in np.array_split(chains, 1 + chains.size // 10**6)]
    r_hat, size = max(p[0].max() for p in pieces), min(p[1].min() for p in pieces)
    divergences = int(np.sum(draws.statistics.get("diverging", 0)))
    faults = []
    if r_hat > _WORST_R_HAT or size < _LEAST_EFFECTIVE_SIZE:
        faults.append(f"mixed poorly (largest R-hat {r_hat:.3g}, least effective size {size:.0f})")
    if divergences:
        faults.append(f"had {divergences} divergent transitions")
    if not faults:
        return None
    return (
        f"The final chains {' and '.join(faults)}. Raise nmc_burnin and nmc_report in "
        "OptimControl, try another sampler, or simplify the random effects."
    )
