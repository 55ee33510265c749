"""Results as strict JSON, and as CSV that a spreadsheet will not run."""

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from pglmm._api.fit import Fit, result_of
from pglmm._files.numbers import as_text, looks_numeric
from pglmm._version import __version__


def fit_record(fit: Fit) -> dict[str, object]:
    """What --json prints of a fit."""
    design, estimate = result_of(fit).design, result_of(fit).estimate
    likelihood, factors = design.problem.likelihood, [own.name for own in design.random]
    is_survival, variances = design.intervals is not None, fit.variances()
    errors = None
    if estimate.penalty is None:  # after a selection they are too small
        covariance = fit.vcov()
        errors = dict(zip(covariance.index, np.sqrt(np.diag(covariance)), strict=True))
    return {
        "version": __version__,
        "formula": fit.formula(),
        "family": "survival" if is_survival else likelihood.family,
        "link": likelihood.link,
        "success": design.response.levels[1] if design.response.levels else None,
        "engine": estimate.engine,
        "penalty": estimate.penalty,
        "converged": fit.converged,
        "nobs": fit.nobs(),
        "ngrps": {factor: fit.ngrps(factor) for factor in factors},
        "fixef": fit.fixef().to_dict(),
        "std_errors": errors,
        "variances": {factor: variances[factor].to_dict() for factor in factors},
        "dispersion": fit.dispersion(),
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
