"""Sample until the chains agree, or say where they do not."""

from dataclasses import dataclass

import numpy as np

from pglmm._averaging.sampler import Chains, check_sizes
from pglmm._mcecm.mixing import split_diagnostics
from pglmm._model.draws import ModelDraws
from pglmm._model.priors import Prior
from pglmm._model.problem import Problem
from pglmm._model.terms import ModelSpace
from pglmm._types import Array, Report

_MOST_THINNING = 4  # unless the user sets it, the chains are run longer by up to this factor
_WORST_R_HAT, _LEAST_SIZE = 1.05, 100.0
_WORST_ERROR = 0.04  # of a probability; a rare term's R-hat can be large while this is tiny


@dataclass(frozen=True)
class Lengths:
    chains: int
    warmup: int
    draws: int
    thin: int | None


@dataclass(frozen=True)
class Laggard:
    """What has mixed poorly."""

    kind: str  # "indicator" or "variance" of an effect, "column" of X, or "own" of the likelihood
    index: int
    r_hat: float
    size: float


def sample(
    problem: Problem,
    space: ModelSpace,
    prior: Prior,
    lengths: Lengths,
    rng: np.random.Generator,
    report: Report,
) -> tuple[ModelDraws, int, list[Laggard]]:
    """The draws, the iterations between them, and what has mixed poorly, worst first."""
    check_sizes(problem, space, lengths.chains, lengths.draws)
    done, thin = 0, lengths.thin or 1

    def count() -> None:
        nonlocal done
        report(done := done + 1, lengths.warmup + lengths.draws * thin)

    chains = Chains(problem, space, prior, lengths.chains, rng, count)
    chains.warm_up(lengths.warmup)
    steps = chains.draws(lengths.draws, thin)
    while True:
        draws = ModelDraws.joined(steps)
        poor = laggards(draws)
        if not poor or lengths.thin or thin == _MOST_THINNING:
            return draws, thin, poor
        thin, steps = 2 * thin, steps[1::2]
        steps += chains.draws(lengths.draws - len(steps), thin)


def laggards(draws: ModelDraws) -> list[Laggard]:
    """Sizes are judged only for what is mostly in: the others' are their indicators over again."""
    share, found = draws.inside.mean(axis=0), []
    quantities = {
        "indicator": (draws.inside, (share > 0) & (share < 1)),
        "column": (draws.beta, np.mean(draws.beta != 0, axis=0) > 0.5),
        "variance": (draws.variances, np.mean(draws.variances > 0, axis=0) > 0.5),
        "own": (draws.extras, np.ones(draws.extras.shape[1], dtype=bool)),
    }
    for kind, (values, judged) in quantities.items():
        if judged.any():
            own = values[:, judged].T.astype(float)
            own = own if kind == "indicator" else _ranks(own)
            r_hat, size = split_diagnostics(own.reshape(len(own), draws.chains, -1))
            is_poor = (r_hat > _WORST_R_HAT) | (size < _LEAST_SIZE)
            if kind == "indicator":
                is_poor = own.var(axis=1) > size * _WORST_ERROR**2
            each = zip(np.flatnonzero(judged)[is_poor], r_hat[is_poor], size[is_poor], strict=True)
            found += [Laggard(kind, int(i), float(r), float(n)) for i, r, n in each]
    return sorted(found, key=lambda each: each.size)


def _ranks(values: Array) -> Array:
    """Within each row, with ties alike. They tame the heavy tails of variances."""
    return np.array([np.searchsorted(np.sort(row), row) for row in values], dtype=float)
