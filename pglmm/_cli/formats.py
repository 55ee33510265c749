"""Results as strict JSON, and as CSV that a spreadsheet will not run."""

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from pglmm._api.average import Average, record_of
from pglmm._api.fit import Fit, result_of
from pglmm._files.numbers import as_text, looks_numeric
from pglmm._results.tables import count_rows
from pglmm._version import __version__


def _common_record(fit: Fit | Average) -> dict[str, object]:
    design, variances = record_of(fit).design, fit.variances()
    likelihood, kind = design.problem.likelihood, design.likelihood.coefficients_name
    return {
        "version": __version__,
        "formula": design.source.text,
        "family": likelihood.family if design.intervals is None else "survival",
        "link": likelihood.link,
        "success": design.response.levels[1] if design.response.levels else None,
        "converged": fit.converged,
        "nobs": count_rows(design),
        "ngrps": {own.name: len(own.levels) for own in design.random},
        "fixef": fit.fixef().to_dict(),
        "variances": {own.name: variances[own.name].to_dict() for own in design.random},
        "dispersion": fit.dispersion(),
    } | ({} if kind is None else {kind: getattr(fit, kind)().to_dict()})


def average_record(average: Average) -> dict[str, object]:
    """What --json prints of an average."""
    factors = [own.name for own in record_of(average).design.random]
    slopes = {name: average.inclusion(name)["random"].to_dict() for name in factors}
    return _common_record(average) | {
        "inclusion": {"fixed": average.inclusion()["fixed"].to_dict(), "random": slopes},
        "intervals": average.conf_int().to_dict("index"),
        "selected_terms": average.selected()._asdict(),
        "models": average.models().to_dict("records"),
    }


def fit_record(fit: Fit) -> dict[str, object]:
    """What --json prints of a fit."""
    design, estimate = result_of(fit).design, result_of(fit).estimate
    factors = [own.name for own in design.random]
    errors = None
    if estimate.penalty is None:  # after a selection they are too small
        covariance = fit.vcov()
        errors = dict(zip(covariance.index, np.sqrt(np.diag(covariance)), strict=True))
    return _common_record(fit) | {
        "engine": estimate.engine,
        "penalty": estimate.penalty,
        "std_errors": errors,
        "coefficients": None if errors is None else fit.coefficients().to_dict("index"),
        "reml": estimate.is_restricted,
        "selected": fit.selected()._asdict(),
        "selected_terms": fit.selected(terms=True)._asdict(),
        "evidence": None if estimate.path.evidence is None else _evidence(fit, factors),
        "log_lik": fit.log_lik(),
        "aic": fit.aic(),
        "bic": fit.bic().to_dict(),
        "notes": list(estimate.path.notes),
        "path": fit.results_all.to_dict("records"),
    }


def _evidence(fit: Fit, factors: list[str]) -> dict[str, object]:
    """The log Bayes factors of the candidates."""
    return {
        "fixed": fit.evidence()["fixed"].dropna().to_dict(),
        "random": {name: fit.evidence(name)["random"].dropna().to_dict() for name in factors},
    }


def as_json(record: Mapping[str, object]) -> str:
    """JSON has no NaN or infinity, so those are null."""
    return json.dumps(_plain(record), indent=2, allow_nan=False) + "\n"


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if pd.isna(value):
        return None
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str) else as_text(value)


def as_csv(columns: Mapping[str, Iterable[object]]) -> str:
    """Numbers keep all their digits, and a missing value is an empty cell."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
    return buffer.getvalue()


def _cell(value: object) -> str:
    if pd.isna(value):
        return ""
    text = repr(value) if isinstance(value, float) else as_text(value)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not looks_numeric(text)
    return "'" * is_formula + text
