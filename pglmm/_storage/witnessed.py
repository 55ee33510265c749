"""What every saved result has: its design, and a witness.

The file holds the data and the recipe, from which the design is built anew, and the estimates on
the standardised scale. Those mean something only with that very design, so the file also holds a
witness: the names and the user-scale values that the loaded fit has to reproduce.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from pglmm._data.design import Design
from pglmm._data.from_blocks import BlockRecipe, build_block_design
from pglmm._data.from_formula import build_design
from pglmm._data.known import read_known
from pglmm._data.recipe import Recipe
from pglmm._errors import InputError
from pglmm._results.own import OwnCoefficients
from pglmm._results.predict import Predictor
from pglmm._storage.archive import Packed, Plain, read_archive, write_archive
from pglmm._storage.plain_table import pack_index, pack_table, unpack_index, unpack_table
from pglmm._threads import numerical_work
from pglmm._types import Array, Matrix

R = TypeVar("R")

_FAULT = "This fit is as pglmm 0.1.0 saved it, with a fault: {} Fit the model again."


def _design(content: Plain) -> Design:
    recipe, table = content["recipe"], unpack_table(content["table"])
    fields: Plain = {name: tuple(x) if isinstance(x, list) else x for name, x in recipe.items()}
    require(content["source"] in ("formula", "blocks"), "the source is unknown")
    if content["source"] == "blocks":
        return build_block_design(BlockRecipe(**fields), table)
    fields.setdefault("legacy", True)  # version 1 has no such field, and no known covariance
    known = {
        own["name"]: (own["matrix"], unpack_index(own["labels"]))
        for own in content.get("known", ())
    }
    return build_design(Recipe(**fields), table, [], need_bars=False, known=read_known(known))


def write(file: Path, kind: str, version: int, predictor: Predictor, estimate: Packed) -> None:
    design, source = predictor.design, predictor.design.source
    content = {
        "source": "blocks" if source.is_blocks else "formula",
        "recipe": source.recipe(),
        "table": pack_table(source.table),
        "known": [
            {"name": name, "labels": pack_index(own.labels), "matrix": own.matrix}
            for name, own in source.known.items()
        ],
        "notes": design.notes,
        "estimate": estimate,
        "names": _names(design),
        "values": _values(predictor),
    }
    write_archive(file, kind, version, content)


def read(
    file: Path,
    kind: str,
    version: int,
    unpack: Callable[[Plain, Design], R],
    predictor_of: Callable[[R], Predictor],
) -> R:
    with read_archive(file, kind, version) as content, numerical_work():
        design = _design(content)
        faults = (_FAULT.format(fault) for fault in design.source.faults)
        design = replace(design, notes=tuple(dict.fromkeys([*texts(content["notes"]), *faults])))
        changed = [what for what, own in _names(design).items() if own != content["names"][what]]
        if not changed:
            result = unpack(content["estimate"], design)
            values = _values(predictor_of(result))
            changed = [w for w, saved in content["values"].items() if not _agree(values[w], saved)]
            require("fixed effects" in content["values"], "there are no estimates to check")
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


def _values(predictor: Predictor) -> dict[str, Array]:
    design, scale, theta = predictor.design, predictor.scale, predictor.theta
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
            "random effects": joined(scale.effects(m, i) for i, m in enumerate(predictor.modes)),
            "dispersions": np.array([scale.dispersion(theta)]),
            "fitted values": predictor.linear(rows, fixed_only=False),
            "responses": design.response.y,
            "weights": design.response.weights,
            # Other models on the path use columns that the reported one does not.
            "scales of the columns": abs(design.fixed.transform).sum(axis=1),
            "scales of the random terms": scale.variances(ones),
            "sizes of the columns": _column_sizes(rows.X),
        }
        if own := OwnCoefficients.of(design):
            values[own.kind] = own.values(theta)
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


def texts(items: Collection[object]) -> tuple[str, ...]:
    texts = tuple(item for item in items if isinstance(item, str))
    require(len(texts) == len(items), "a text is missing")
    return texts


def require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)
