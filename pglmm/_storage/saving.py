"""Save a fit to one file, and load it again.

The file holds the data and the recipe, from which the design is built anew, and the estimates on
the standardised scale. Those mean something only with that very design, so the file also holds a
witness: the names and the user-scale values that the loaded fit has to reproduce.
"""

import os
from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict, replace

import numpy as np
from scipy import sparse

from pglmm import _limits as limits
from pglmm._data.design import Design
from pglmm._data.from_blocks import BlockRecipe, build_block_design
from pglmm._data.from_formula import Recipe, build_design
from pglmm._data.table import Table
from pglmm._errors import InputError
from pglmm._mcecm.engine import Draws
from pglmm._mcecm.samplers.base import CHAINS
from pglmm._model.criteria import Size
from pglmm._model.engine import Model
from pglmm._model.path import Evidence, Path, Step
from pglmm._paths import as_path
from pglmm._results.estimate import Estimate
from pglmm._results.result import Result
from pglmm._storage.archive import Packed, Plain, read_archive, write_archive
from pglmm._storage.plain_table import pack_matrix, pack_table, unpack_matrix, unpack_table
from pglmm._threads import numerical_work
from pglmm._types import Array, Matrix

_KIND, _VERSION = "fit", 2
_FAULT = "This fit is as pglmm 0.1.0 saved it, with a fault: {} Fit the model again."


def _from_formula(recipe: Plain, table: Table) -> Design:
    fields: Plain = {name: tuple(x) if isinstance(x, list) else x for name, x in recipe.items()}
    fields.setdefault("legacy", True)  # version 1 has no such field
    return build_design(Recipe(**fields), table, [], need_bars=False)


def _from_blocks(recipe: Plain, table: Table) -> Design:
    fields: Plain = recipe | {"blocks": tuple(recipe["blocks"])}
    return build_block_design(BlockRecipe(**fields), table)


# How to build a design again, for each kind of source.
_BUILDERS: dict[str, Callable[[Plain, Table], Design]] = {
    "formula": _from_formula,
    "blocks": _from_blocks,
}


def write(result: Result, path: str | os.PathLike[str]) -> None:
    """`Fit.save`."""
    file, source = as_path(path), result.design.source
    content = {
        "source": "blocks" if source.is_blocks else "formula",
        "recipe": source.recipe(),
        "table": pack_table(source.table),
        "notes": result.design.notes,
        "estimate": _pack_estimate(result.with_bicq.estimate),
        "names": _names(result.design),
        "values": _values(result),
    }
    write_archive(file, _KIND, _VERSION, content)


def read(path: str | os.PathLike[str]) -> Result:
    """`load`."""
    file = as_path(path)
    with read_archive(file, _KIND, _VERSION) as content, numerical_work():
        design = _BUILDERS[content["source"]](content["recipe"], unpack_table(content["table"]))
        faults = (_FAULT.format(fault) for fault in design.source.faults)
        design = replace(design, notes=tuple(dict.fromkeys([*_texts(content["notes"]), *faults])))
        changed = [what for what, own in _names(design).items() if own != content["names"][what]]
        if not changed:
            result = Result(design, _unpack_estimate(content["estimate"], design))
            values = _values(result)
            changed = [w for w, saved in content["values"].items() if not _agree(values[w], saved)]
            _require("fixed effects" in content["values"], "there are no estimates to check")
        writer = content["pglmm_version"]
    if changed:
        raise InputError(
            f"{str(file)!r} does not give the fit that was saved: its {changed[0]} differ. Either "
            f"the file was altered, or it needs the version of pglmm that wrote it ({writer})."
        )
    return result


def _names(design: Design) -> Packed:
    return {
        "column names": list(design.fixed.names),
        "random terms": [[own.name, *own.effects.names] for own in design.random],
        "group labels": [list(map(str, own.levels.tolist())) for own in design.random],
    }


def _values(result: Result) -> dict[str, Array]:
    design, scale, theta = result.design, result.scale, result.estimate.theta
    rows, ones = design.rows, np.ones(design.problem.size)

    def joined(arrays: Iterable[Array]) -> Array:
        return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])

    with numerical_work():
        values = {
            "fixed effects": scale.beta(theta),
            "covariances": joined(
                scale.gamma(theta, i, columns=np.arange(term.covariance.shape[1]))
                for i, term in enumerate(design.problem.terms)
            ),
            "random effects": joined(
                scale.effects(m, i) for i, m in enumerate(result.estimate.modes)
            ),
            "dispersions": np.array([result.dispersion()]),
            "fitted values": result.predictor.linear(rows, fixed_only=False),
            "responses": design.response.y,
            "weights": design.response.weights,
            # Other models on the path use columns that the reported one does not.
            "scales of the columns": abs(design.fixed.transform).sum(axis=1),
            "scales of the random terms": scale.variances(ones),
            "sizes of the columns": _column_sizes(rows.X),
        }
        if design.intervals is not None:
            values["cut points"] = design.intervals.edges
            values["baseline hazards"] = scale.baseline(theta).log_hazard.ravel()
    return values


def _column_sizes(X: Matrix) -> Array:
    return (np.abs(X) if isinstance(X, np.ndarray) else abs(X)).sum(axis=0)


def _agree(ours: Array, saved: Array) -> bool:
    """Equal up to the rounding of another machine."""
    floor = 1e-10 * np.abs(saved[np.isfinite(saved)]).max(initial=0.0)
    return ours.shape == saved.shape and np.allclose(ours, saved, 1e-7, floor, equal_nan=True)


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
        "warnings": _texts(plain["warnings"]),
    }
    estimate = Estimate(**plain | parts)
    _check_estimate(estimate, design)
    return estimate


def _check_estimate(estimate: Estimate, design: Design) -> None:
    """Refuse now what would otherwise fail in a later call."""
    problem, path, draws = design.problem, estimate.path, estimate.draws
    shapes = [(term.groups.count, term.Z.shape[1]) for term in problem.terms]
    _require(
        estimate.theta.shape == estimate.estimated.shape == (problem.size,)
        and estimate.estimated.dtype == bool
        and [modes.shape for modes in estimate.modes] == shapes,
        "the estimates do not match the model",
    )
    _require(
        isinstance(path.chosen, int) and 0 <= path.chosen < len(path.steps),
        "the chosen model is not on the path",
    )
    sizes = [estimate.size, *(step.size for step in path.steps)]
    counts = [count for size in sizes for count in (size.fixed, size.random)]
    _require(all(0 <= count <= problem.size for count in counts), "a size is impossible")
    flags = [estimate.converged, estimate.is_shrunk, *(s.model.converged for s in path.steps)]
    _require(all(isinstance(flag, bool) for flag in flags), "a flag is missing")
    _require(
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
        _require(
            found == [((len(each.names),), "f") for each in units]
            and len(_texts(evidence.moves)) == len(evidence.log_posteriors) > 0,
            "the evidence does not match the model",
        )
        numbers += [*evidence.log_posteriors, evidence.seed]
    _require(all(isinstance(x, int | float) for x in numbers), "a number is missing")
    _texts([estimate.engine, estimate.method, *path.notes])
    _require(isinstance(estimate.penalty, str | None), "the penalty is not named")
    if draws is not None:
        groups, width, count = draws.effects.shape
        _require(
            (groups, width, count % CHAINS) == (shapes[0][0], len(draws.columns), 0)
            and draws.columns.dtype.kind == "i"
            and np.isin(draws.columns, np.arange(problem.terms[0].covariance.shape[1])).all()
            and all(x.shape == (CHAINS, count // CHAINS) for x in draws.statistics.values()),
            "the draws do not match the model",
        )


def _texts(items: Collection[object]) -> tuple[str, ...]:
    texts = tuple(item for item in items if isinstance(item, str))
    _require(len(texts) == len(items), "a text is missing")
    return texts


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)
