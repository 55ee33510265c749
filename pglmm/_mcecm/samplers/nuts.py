"""Stan's No-U-Turn sampler on the whitened posterior, through any back end."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pglmm._mcecm.samplers.base import CHAINS, Chains
from pglmm._mcecm.whitening import Whitened
from pglmm._types import Array, Indices, Mask

_LEAST_ACCEPTANCE = 0.65
_ADAPTATION_LENGTH = 100
_LEAST_STEP_FACTOR = 0.2
MAX_TREE_DEPTH = 7  # a whitened target needs 3 or 4; this bounds the cost of a degenerate one

StanData: TypeAlias = dict[str, float | Array | NDArray[np.integer]]


class _Reduction(Protocol):
    def __call__(self, runs: list[Array], /, *, axis: int) -> Array | Mask: ...


# Stan's column -> ArviZ's name, and how the independent runs over sets of groups combine.
STATISTICS: dict[str, tuple[str, _Reduction]] = {
    "lp__": ("lp", np.sum),
    "energy__": ("energy", np.sum),
    "accept_stat__": ("acceptance_rate", np.mean),
    "stepsize__": ("step_size", np.mean),
    "treedepth__": ("tree_depth", np.max),
    "n_leapfrog__": ("n_steps", np.max),
    "divergent__": ("diverging", np.any),
}


def program_path() -> Path:
    """The Stan program: inside the installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parents[2]
    installed = package / "_stan" / "random_effects.stan"
    return installed if installed.exists() else package.parent / "stan" / installed.name


@dataclass(frozen=True, eq=False)
class Run:
    """One call of NUTS with a unit metric."""

    data: StanData
    inits: Array  # (CHAINS, K, r)
    seed: int
    warmup: int
    length: int
    step_size: float
    target_acceptance: float | None  # None: keep the step size as it is


class Backend(Protocol):
    batch_scale: int  # how many times more groups to take in one call, if calls are dear

    def run(self, run: Run) -> tuple[Array, dict[str, Array]]:
        """u as (CHAINS, length, K, r), and each of `STATISTICS` as (CHAINS, length)."""


class NutsSampler:
    """Samples sets of groups in turn, since trajectories grow longer with the dimension."""

    def __init__(self, backend: Backend, burn_in: int) -> None:
        self.backend = backend
        self.burn_in = burn_in
        # A standard normal in d dimensions accepts about 88% at a step of 1.3 / d^(1/4).
        self.step_factor = 1.3

    def draw(self, target: Whitened, length: int, rng: np.random.Generator) -> Chains:
        u = np.empty((*target.mean.shape, CHAINS * length))
        statistics = []
        for groups in self._sets(target):
            draws, own = self._draw_set(target, groups, length, rng)
            u[groups] = draws.reshape(CHAINS * length, len(groups), -1).transpose(1, 2, 0)
            statistics.append(own)
        combined = {
            name: combine([own[column] for own in statistics], axis=0)
            for column, (name, combine) in STATISTICS.items()
        }
        return Chains(u, combined)

    def _sets(self, target: Whitened) -> Iterator[Indices]:
        """Sets of groups, in an order that follows the data and not the labels."""
        groups, problem, r = target.groups, target.problem, target.part.width
        keys = (
            groups.sum(problem.weights * target.centre),
            groups.sum(problem.weights * problem.y),
        )
        order = np.lexsort((*np.round(keys, 5), groups.sizes))
        dimension = self.backend.batch_scale * (400 if _groups_are_small(target) else 48)
        yield from np.array_split(order, -(-groups.count // max(dimension // r, 1)))

    def _draw_set(
        self, target: Whitened, groups: Indices, length: int, rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        data = stan_data(target, groups)
        shrink = (len(groups) * target.part.width) ** -0.25
        inits = rng.uniform(-1, 1, (CHAINS, len(groups), target.part.width))
        seed = int(rng.integers(1, 2**31 - 1))
        run = Run(data, inits, seed, self.burn_in, length, self.step_factor * shrink, None)
        draws, statistics = self.backend.run(run)
        for acceptance in (0.9, 0.98):
            accepted = statistics["accept_stat__"].mean(axis=1).min()
            if accepted > _LEAST_ACCEPTANCE and not statistics["divergent__"].any():
                break
            # Tiny groups with large variances are far from normal: let Stan find the step.
            warmup = max(self.burn_in, _ADAPTATION_LENGTH)
            run = Run(data, inits / 10, seed, warmup, length, run.step_size, acceptance)
            draws, statistics = self.backend.run(run)
            adapted = float(statistics["stepsize__"].mean()) / shrink
            least = max(self.step_factor / 2, _LEAST_STEP_FACTOR)
            self.step_factor = min(max(adapted, least), self.step_factor)
        return draws, statistics


def _groups_are_small(target: Whitened) -> bool:
    """Whether Stan's cost for each group would exceed what a matrix product saves."""
    return len(target.centre) * target.part.width < 60 * target.groups.count


def stan_data(target: Whitened, groups: Indices) -> StanData:
    """The data block of the Stan program, for some of the groups."""
    problem, layout, r = target.problem, target.groups, target.part.width
    sizes = layout.sizes[groups]
    start = np.concatenate([[0], np.cumsum(sizes)])
    rows = layout.order[np.repeat(layout.starts[groups] - start[:-1], sizes) + np.arange(start[-1])]
    y, weights = problem.y[rows], problem.weights[rows]
    likelihood = target.likelihood.on(rows)
    first, second = likelihood.stan_values(y)
    plain = likelihood.stan_code == 1 and (weights == 1).all() and (y == y.round()).all()
    form = 0 if _groups_are_small(target) else 2 if plain else 1
    labels = np.arange(1, len(groups) + 1)
    return {
        "N": len(rows),
        "K": len(groups),
        "r": r,
        "family": likelihood.stan_code,
        "size": likelihood.dispersion,
        "first": first,
        "second": second,
        "form": form,
        "start": start,
        "A": target.loadings[rows],
        "eta_at_mode": target.centre[rows],
        "wy": weights * y if form != 2 else y[:0],
        "weight": weights if form != 2 else y[:0],
        "outcome": (y if form == 2 else y[:0]).astype(np.int64),
        "group_of_row": np.repeat(labels, sizes) if form == 0 else labels[:0],
        "mode": target.mean[groups].ravel(),
        "root": target.root[groups].reshape(-1, r),
        "group_of_effect": np.repeat(labels, r),
    }
