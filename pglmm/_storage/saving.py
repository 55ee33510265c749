"""Save a fit to one file, and load it again."""

import os
from dataclasses import asdict

import numpy as np
from scipy import sparse

from pglmm import _limits as limits
from pglmm._data.design import Design
from pglmm._mcecm.engine import Draws
from pglmm._mcecm.samplers.base import CHAINS
from pglmm._model.criteria import Size
from pglmm._model.engine import Model
from pglmm._model.path import Evidence, Path, Step
from pglmm._paths import as_path
from pglmm._results.estimate import Estimate
from pglmm._results.result import Result
from pglmm._storage import witnessed
from pglmm._storage.archive import Packed, Plain
from pglmm._storage.plain_table import pack_matrix, unpack_matrix
from pglmm._storage.witnessed import require, texts

_KIND, _VERSION = "fit", 2


def write(result: Result, path: str | os.PathLike[str]) -> None:
    """`Fit.save`."""
    packed = _pack_estimate(result.estimate)
    witnessed.write(as_path(path), _KIND, _VERSION, result.predictor, packed)


def read(path: str | os.PathLike[str]) -> Result:
    def unpack(plain: Plain, design: Design) -> Result:
        return Result(design, _unpack_estimate(plain, design))

    return witnessed.read(as_path(path), _KIND, _VERSION, unpack, lambda result: result.predictor)


def _pack_estimate(estimate: Estimate) -> Packed:
    path, draws = estimate.path, estimate.draws
    # Most of a path's estimates are zero, so they go in one sparse matrix, a column for each step.
    thetas = sparse.hstack([sparse.csc_array(step.model.theta[:, None]) for step in path.steps])
    steps = [
        vars(step) | {"size": asdict(step.size), "model": vars(step.model) | {"theta": None}}
        for step in path.steps
    ]
    return vars(estimate) | {
        "size": asdict(estimate.size),
        "path": vars(path) | {"steps": steps, "evidence": path.evidence and vars(path.evidence)},
        "thetas": pack_matrix(thetas),
        "draws": None if draws is None else vars(draws),
    }


def _unpack_estimate(plain: Plain, design: Design) -> Estimate:
    plain, size = dict(plain), design.problem.size
    thetas, packed = unpack_matrix(plain.pop("thetas")), plain["path"]["steps"]
    if isinstance(thetas, np.ndarray) or thetas.shape != (size, len(packed)):
        raise ValueError("the path does not match the model")
    limits.check_array(size * len(packed), "The path", "")
    steps = [
        Step(
            **step | {"size": Size(**step["size"]), "model": Model(**step["model"] | {"theta": t})}
        )
        for step, t in zip(packed, thetas.T.toarray(order="C"), strict=True)
    ]
    evidence = plain["path"].get("evidence")  # format version 1 has none
    parts: Plain = {
        "size": Size(**plain["size"]),
        "path": Path(
            **plain["path"] | {"steps": steps, "evidence": evidence and Evidence(**evidence)}
        ),
        "draws": None if plain["draws"] is None else Draws(**plain["draws"]),
        "warnings": texts(plain["warnings"]),
    }
    estimate = Estimate(**plain | parts)
    _check_estimate(estimate, design)
    return estimate


def _check_estimate(estimate: Estimate, design: Design) -> None:
    """Refuse now what would otherwise fail in a later call."""
    problem, path, draws = design.problem, estimate.path, estimate.draws
    shapes = [(term.groups.count, term.Z.shape[1]) for term in problem.terms]
    require(
        estimate.theta.shape == estimate.estimated.shape == (problem.size,)
        and estimate.estimated.dtype == bool
        and [modes.shape for modes in estimate.modes] == shapes,
        "the estimates do not match the model",
    )
    require(
        isinstance(path.chosen, int) and 0 <= path.chosen < len(path.steps),
        "the chosen model is not on the path",
    )
    sizes = [estimate.size, *(step.size for step in path.steps)]
    counts = [count for size in sizes for count in (size.fixed, size.random)]
    require(all(0 <= count <= problem.size for count in counts), "a size is impossible")
    flags = [
        estimate.converged,
        estimate.is_shrunk,
        estimate.is_restricted,
        *(s.model.converged for s in path.steps),
    ]
    require(all(isinstance(flag, bool) for flag in flags), "a flag is missing")
    require(
        path.screened is None
        or [np.array(rows, bool).shape for rows in path.screened] == [s[1:] for s in shapes],
        "the screened slopes do not match the model",
    )
    numbers: list[object] = [estimate.log_lik]
    for step in path.steps:
        numbers += [step.stage, step.lambda0, step.lambda1, step.model.log_lik]
        if path.criterion is not None:
            numbers.append(step.criterion(problem, path.criterion))
    if (evidence := path.evidence) is not None:
        units = [design.fixed.units, *(own.effects.units for own in design.random)]
        found = [(each.shape, each.dtype.kind) for each in (evidence.fixed, *evidence.random)]
        require(
            found == [((len(each.names),), "f") for each in units]
            and len(texts(evidence.moves)) == len(evidence.log_posteriors) > 0,
            "the evidence does not match the model",
        )
        numbers += [*evidence.log_posteriors, evidence.seed]
    require(all(isinstance(x, int | float) for x in numbers), "a number is missing")
    estimate.controls()
    require(isinstance(estimate.settings["seed"], int), "the seed is missing")
    texts([estimate.engine, estimate.method, *path.notes])
    require(isinstance(estimate.penalty, str | None), "the penalty is not named")
    if draws is not None:
        groups, width, count = draws.effects.shape
        require(
            (groups, width, count % CHAINS) == (shapes[0][0], len(draws.columns), 0)
            and draws.columns.dtype.kind == "i"
            and np.isin(draws.columns, np.arange(problem.terms[0].covariance.shape[1])).all()
            and all(x.shape == (CHAINS, count // CHAINS) for x in draws.statistics.values()),
            "the draws do not match the model",
        )
