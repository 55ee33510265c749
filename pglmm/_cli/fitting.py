"""``pglmm select``, ``average``, ``fit`` and ``lasso``."""

import argparse
import secrets
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pglmm import _checks as check
from pglmm._api.average import Average, record_of
from pglmm._api.averaging import glmm_average
from pglmm._api.fit import Fit, result_of
from pglmm._api.joint import glmm_pen
from pglmm._api.lasso import glmm_lasso
from pglmm._api.single import glmm
from pglmm._api.survival import phmm, phmm_pen
from pglmm._cli import console
from pglmm._cli.arguments import given, table_file
from pglmm._cli.formats import as_json, average_record, fit_record
from pglmm._cli.names import in_file_case
from pglmm._cli.outputs import check_outputs, write_text
from pglmm._data.table import Data, Table
from pglmm._errors import DataWarning, InputError, warn
from pglmm._families import FAMILIES, Family, ZeroInflated
from pglmm._files.columns import Kind
from pglmm._files.formats import Layout
from pglmm._files.read import TableFile
from pglmm._formula.syntax import parse
from pglmm._formula.terms import Formula, read_formula
from pglmm._formula.words import resolved
from pglmm._options import OptimControl, PriorControl, RControl, SelectControl, SurvivalControl

_Fitters = dict[str, Callable[..., Fit | Average]]
_FITTERS: _Fitters = {"select": glmm_pen, "average": glmm_average, "fit": glmm, "lasso": glmm_lasso}
_FOR_SURVIVAL: _Fitters = {"select": phmm_pen, "average": glmm_average, "fit": phmm}
_PASSED_ON = (
    "covar weights offset missing progress engine penalty alpha gamma_penalty fixef_no_pen "
    "ranef_no_pen hierarchy criterion refit algorithm adaptive group_factors heredity "
    "chains draws warmup thin reml"
)


def run_fit(arguments: argparse.Namespace, warned: list[str]) -> int:
    matrices = {name: Path(path) for name, path in getattr(arguments, "known_cov", [])}
    check_outputs(
        {"--save": arguments.save, "--report": arguments.report},
        [arguments.file, *matrices.values()],
    )
    named = resolved(parse(arguments.formula), ()).variables()
    named += given(arguments, "weights offset").values()
    if "inflation" in arguments:
        _family(arguments)
        named += resolved(parse(f"1 {arguments.inflation}"), ()).variables()
    file = table_file(arguments, named, warned)
    arguments = in_file_case(arguments, file)
    roles = list(given(arguments, "weights offset").values())
    dot = [name for name in file.names if name not in roles]
    formula = read_formula(
        arguments.formula, dot, file.names, getattr(arguments, "inflation", None)
    )
    fitter, options = _call(arguments, formula)
    if matrices:
        options["known_cov"] = {file.spelt(name): _matrix(path) for name, path in matrices.items()}
    data = _model_data(file, formula, roles)
    seed: int | None = getattr(arguments, "seed", secrets.randbelow(10**9))
    fit = fitter(arguments.formula, data, seed=seed, **options)
    if (
        "seed" not in arguments
        and isinstance(fit, Fit)
        and result_of(fit).estimate.engine != "mcecm"
    ):
        seed = None  # nothing was drawn

    def write_report(path: Path) -> None:
        from pglmm._plots.report import report

        facts = {"Command": f"pglmm {arguments.command}", "Data": arguments.file.name}
        facts |= {} if seed is None else {"Seed": str(seed)}
        write_text(path, report(record_of(fit), facts, warned))

    # Files come first, and each is tried: neither a closed pipe nor a full disk loses the rest.
    written = [_attempt(fit.save, arguments.save), _attempt(write_report, arguments.report)]
    if arguments.json:
        record = fit_record(fit) if isinstance(fit, Fit) else average_record(fit)
        console.write(as_json(record | {"seed": seed, "warnings": warned}))
    else:
        ending = "" if seed is None else f"\nSeed: {seed}\n"
        console.write(console.printable(f"{fit.summary()}\n{ending}"))
    if not all(written):
        return console.FAILED
    return console.DONE if fit.converged else console.NOT_CONVERGED


def _attempt(write: Callable[[Path], None], path: Path | None) -> bool:
    try:
        if path is not None:
            write(path)
    except Exception as error:
        console.tell("error", f"Could not write {str(path)!r}: {error}")
        return False
    return True


def _call(
    arguments: argparse.Namespace, formula: Formula
) -> tuple[Callable[..., Fit | Average], dict[str, object]]:
    """The fitting function, and its options."""
    command, options = arguments.command, given(arguments, _PASSED_ON)
    if "optim" in arguments:
        options["optim_options"] = OptimControl(**dict(arguments.optim))
    if "r" in arguments:
        if options.get("covar", "").casefold() != "factor":
            raise InputError("--r is only for --covar factor.")
        options["r_estimation"] = RControl(r=arguments.r)
    if command == "select":
        options["tuning_options"] = SelectControl(
            **given(arguments, "nlambda lambda_min bic_option search")
        )
    if prior := given(arguments, "effect_scale slope_scale expected_terms"):
        if command == "select" and options["tuning_options"].bic_option not in (None, "evidence"):
            flag = next(iter(prior)).replace("_", "-")
            raise InputError(f"--{flag} is only for --bic-option evidence.")
        options["prior"] = PriorControl(**prior)
    if command == "lasso":
        options |= given(arguments, "nlambda lambda_min")
        refit = options.get("refit", "hybrid")
        refit = check.choice("--refit", refit, ("hybrid", "threshold", "none"))
        options["refit"] = None if refit == "none" else refit

    if formula.is_survival and command != "lasso":
        if given(arguments, "family link inflation reml known_cov"):
            raise InputError(
                "A Surv(time, event) response takes no --family or --link, nor --reml or "
                "--known-cov."
            )
        options["survival_options"] = SurvivalControl(**given(arguments, "cut_num"))
        return _FOR_SURVIVAL[command], options
    if "cut_num" in arguments:
        raise InputError("--cut-num is only for a Surv(time, event) response.")
    return _FITTERS[command], options | {"family": _family(arguments)}


def _family(arguments: argparse.Namespace) -> Family:
    family = FAMILIES[check.choice("--family", getattr(arguments, "family", "binomial"), FAMILIES)]
    if isinstance(family, ZeroInflated):
        check.choice("--link", getattr(arguments, "link", family.link), [family.link])
        return replace(family, formula=getattr(arguments, "inflation", family.formula))
    if "inflation" in arguments:
        raise InputError("--inflation is only for a zero-inflated --family.")
    return replace(family, link=getattr(arguments, "link", family.link))


def _matrix(path: Path) -> pd.DataFrame:
    """A square table. Its rows are labelled by its first column, or else as its columns are."""
    file = TableFile(path.expanduser(), Layout(header_row=1))
    first = file.names[0]
    kinds: dict[str, Kind] = dict.fromkeys(file.names, "numeric")
    if len(file.frame({first: "text"})) == len(file.names) - 1:
        kinds[first] = "text"
        return file.frame(kinds).set_index(first)
    table = file.frame(kinds)
    is_named = file.sheet.row_names is not None or len(table) != len(file.names)
    return table if is_named else table.set_axis(file.names)


def _model_data(file: TableFile, formula: Formula, roles: list[str]) -> Table:
    """The columns that the model reads. A fault in another column does not matter."""
    covariates = formula.fixed_variables() + formula.random_variables()
    factors = set(formula.label_variables())
    kinds: dict[str, Kind] = dict.fromkeys(formula.group_variables(), "label")
    for name in formula.response.variables() + covariates:
        kinds[name] = "auto" if name in factors else "strict"
    kinds.update(dict.fromkeys(roles, "numeric"))
    file.require(formula.removed)
    data = file.frame(kinds)
    for name in dict.fromkeys(covariates):
        is_settled = name in file.chosen or name in factors
        is_text = not is_settled and pd.api.types.infer_dtype(data[name]) == "string"
        if is_text and data[name].dropna().str.isdigit().all():
            warn(
                f"Column {name!r} holds digits such as {data[name].dropna().min()!r}, which were "
                f"read as labels. Confirm that with text=[{name!r}], or use numeric=[{name!r}].",
                DataWarning,
            )
    return Data(data).table(data.columns).padded(file.names, formula.removed)
