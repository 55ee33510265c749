"""``pglmm predict``."""

import argparse

import numpy as np
import pandas as pd

from pglmm import _checks as check
from pglmm._api.average import record_of
from pglmm._api.loading import load
from pglmm._cli import console
from pglmm._cli.arguments import table_file
from pglmm._cli.formats import as_csv, as_json
from pglmm._cli.outputs import check_outputs, write_text
from pglmm._data.from_formula import FormulaSource
from pglmm._data.recipe import OFFSET
from pglmm._data.table import Columns, Data, Variable
from pglmm._data.values import row_name
from pglmm._errors import DataWarning, InputError, listing, warn
from pglmm._files.columns import Kind
from pglmm._files.labelled import Labelled
from pglmm._files.numbers import as_text
from pglmm._files.read import TableFile


def run_predict(arguments: argparse.Namespace, warned: list[str]) -> int:
    type = check.choice("--type", arguments.type, ("link", "response"))
    if arguments.marginal and type != "response":
        raise InputError("--marginal needs --type response.")
    _check_kept(arguments.keep, type)
    check_outputs({"--output": arguments.output}, [arguments.model, arguments.file])
    fit = load(arguments.model)
    source = record_of(fit).design.source
    if not isinstance(source, FormulaSource):
        raise InputError("This model was fitted to design blocks, so predict with it in Python.")
    kinds = _kinds(source, arguments.random_effects, arguments.marginal)
    file = table_file(arguments, kinds, warned)
    data = _new_data(file, kinds, source)
    keep = [file.spelt(name) for name in arguments.keep]
    _check_kept(keep, type)
    kept = file.frame(dict.fromkeys(keep, "text"))
    values = fit.predict(data, type, not arguments.random_effects, marginal=arguments.marginal)

    if not fit.converged:
        warn("The saved model did not converge, so its predictions may be wrong.", DataWarning)
    if isinstance(values, pd.DataFrame):
        values = values.rename(columns=lambda category: f"P({as_text(category)})")
    values = pd.DataFrame(values)
    if (lost := values.iloc[:, 0].isna()).any():
        warn(
            f"{lost.sum()} of {len(values)} rows have missing values, and so no prediction. The "
            f"first is {row_name(values.index, np.argmax(lost))}.",
            DataWarning,
        )
    if arguments.random_effects:
        _warn_of_new_groups(source, data)
    row = "file_row" if file.sheet.row_names is None else "row_name"
    copied = {str(name): cells for name, cells in kept.to_dict("list").items()}
    predicted = {str(name): own.tolist() for name, own in values.items()}
    columns = {row: data.index.tolist(), **copied, **predicted}
    if arguments.json:
        text = as_json({"type": type, "predictions": columns, "warnings": warned})
    else:
        text = as_csv(columns)
    if arguments.output is None:
        console.write(text, "utf-8")
    else:
        write_text(arguments.output, text)
    return console.DONE


def _check_kept(names: list[str], type: str) -> None:
    for name in {"file_row", "row_name", type}.intersection(names):
        raise InputError(f"The output has its own column {name!r}. Use --rename to keep this one.")


def _new_data(file: TableFile, kinds: dict[str, Kind], source: FormulaSource) -> pd.DataFrame:
    """The columns under the model's names. If it has both x and X, neither stands for the other."""
    known = source.table.variables
    names: dict[str, str] = {}
    for name in kinds:
        names[file.spelt(name, taken=known.keys() | names.keys())] = name
    own = {spelt: kinds[name] for spelt, name in names.items()}
    for spelt, name in names.items():
        if isinstance(file.sheet.columns.get(spelt), Labelled) and _is_measured(known[name]):
            own[spelt] = "numeric"  # the fit knew these groups by their codes
    return file.frame(own).rename(columns=names)


def _held(column: pd.Series) -> str:
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return pd.api.types.infer_dtype(column.cat.categories if is_categorical else column)


def _is_measured(column: Variable) -> bool:
    numbers = ("integer", "floating", "mixed-integer-float", "decimal")
    return isinstance(column, Columns) or _held(column) in numbers


def _kinds(source: FormulaSource, with_groups: bool, with_slopes: bool) -> dict[str, Kind]:
    """Read each column as the fit had it, whatever this file's own cells would suggest."""
    formula, offset = source.formula, source.recipe()["offset"]
    if offset == OFFSET:
        raise InputError("This model's offset was an array, so predict with it in Python.")
    covariates = formula.fixed_variables() + ([offset] if isinstance(offset, str) else [])
    covariates += formula.random_variables() * (with_groups or with_slopes)
    kinds: dict[str, Kind] = {}
    for name in formula.group_variables() * with_groups + covariates:
        column = source.table.variables[name]
        if isinstance(column, Columns):
            raise InputError(f"This model reads the matrix {name!r}, so predict with it in Python.")
        kinds[name] = "text" if _held(column) == "string" else "label"
        if _is_measured(column) and name in covariates:
            kinds[name] = "numeric"
    return kinds


def _warn_of_new_groups(source: FormulaSource, data: pd.DataFrame) -> None:
    table = Data(data).table(data.columns)
    for grouping, bars in source.random:
        new = grouping.codes_in(table) < 0
        if new.any():
            names = [node.value for node in bars[0][0].group]
            rows = data[names].iloc[np.flatnonzero(new)].drop_duplicates().to_numpy(dtype=object)
            labels = [":".join("NA" if pd.isna(x) else as_text(x) for x in row) for row in rows]
            warn(
                f"{new.sum()} of {len(new)} rows are in groups of {grouping.name!r} that the fit "
                f"has not seen, and get no random effect from it: {listing(labels)}.",
                DataWarning,
            )
