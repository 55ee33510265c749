"""Save an average over models, and load it again, with the witness that a fit has."""

import os

import numpy as np

from pglmm._data.design import Design
from pglmm._model.draws import EffectDraws, ModelDraws
from pglmm._paths import as_path
from pglmm._results.average import Averaged, AverageResult
from pglmm._storage import witnessed
from pglmm._storage.archive import Plain
from pglmm._storage.witnessed import require, texts

KIND, _VERSION = "average", 2
_EFFECTS = ("draw", "column", "values")


def write(result: AverageResult, path: str | os.PathLike[str]) -> None:
    averaged, draws = result.averaged, result.averaged.draws
    plain = vars(draws) | {
        "effects": [{name: getattr(own, name) for name in _EFFECTS} for own in draws.effects]
    }
    witnessed.write(as_path(path), KIND, _VERSION, result.mean, vars(averaged) | {"draws": plain})


def read(path: str | os.PathLike[str]) -> AverageResult:
    return witnessed.read(as_path(path), KIND, _VERSION, _unpacked, lambda result: result.mean)


def _unpacked(plain: Plain, design: Design) -> AverageResult:
    effects = [EffectDraws(**own) for own in plain["draws"]["effects"]]
    parts: Plain = {name: texts(plain[name]) for name in ("priors", "warnings")}
    parts["draws"] = ModelDraws(**plain["draws"] | {"effects": effects})
    averaged = Averaged(**plain | parts)
    problem, draws, count = design.problem, averaged.draws, len(averaged.is_candidate)
    numbers = (draws.chains, averaged.warmup, averaged.thin, averaged.seed)
    require(all(isinstance(each, int) for each in numbers), "a number is missing")
    require(isinstance(averaged.converged, bool), "a flag is missing")
    owners = np.concatenate([averaged.x_owner, *averaged.z_owners])
    require(
        draws.inside.shape == draws.variances.shape == (len(draws), count)
        and draws.inside.dtype == averaged.is_candidate.dtype == bool
        and len(draws) % draws.chains == 0
        and draws.scales.shape == (len(draws),)
        and averaged.x_owner.shape == (problem.p,)
        and owners.dtype.kind == "i"
        and -1 <= owners.min() <= owners.max() < count,
        "the draws do not match the model",
    )
    result = AverageResult(design, averaged)
    require(result.thetas.shape == (len(draws), problem.size), "the draws do not match the model")
    return result
