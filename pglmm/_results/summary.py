"""The summary of a fit, as text and as HTML."""

import numpy as np
import pandas as pd

from pglmm._data.design import Design
from pglmm._model.covariance import Block
from pglmm._results import tables
from pglmm._results.own import OwnCoefficients
from pglmm._results.result import Result
from pglmm._results.sections import (
    Section,
    Summary,
    counted,
    counts_line,
    dispersion_lines,
    model_kind,
    model_lines,
)
from pglmm._results.uncertainty import AFTER_SELECTION
from pglmm._types import Array

_MOST_ZERO_ROWS = 15  # beyond this, dropped effects are counted and not listed
_MOST_CORRELATIONS = 6
_EVIDENCE = "Term's log BF"
_HOW_TO_READ = (
    "A log Bayes factor (BF) above 3 is strong evidence for a term, given the rest of the model, "
    "and one below 0 is evidence against it. The choice also weighs the number of candidates, and "
    "what a term needs beside it."
)


def summarise(result: Result, brief: bool) -> Summary:
    """With `brief`, leave out the residuals and the standard errors, which take time."""
    sections = [("", _heading(result)), _fixed(result, brief), *_own(result, brief)]
    sections += _random(result)
    if result.estimate.path.evidence is not None:
        sections += _selection(result)
    sections.append(("", _fit_lines(result)))
    if not brief:
        quartiles = np.quantile(result.residuals(), [0, 0.25, 0.5, 0.75, 1])
        table = pd.DataFrame([quartiles], [""], ["Min", "1Q", "Median", "3Q", "Max"])
        sections.append(("Deviance residuals", table))
    if notes := _notes(result):
        sections.append(("Notes", notes))
    return Summary.of(sections)


def _heading(result: Result) -> list[str]:
    design, estimate = result.design, result.estimate
    is_penalised = estimate.is_shrunk and estimate.path.evidence is None
    title = ("penalised " * is_penalised + model_kind(design)).capitalize()
    lines = [f"{title}, fitted by {estimate.method}", *model_lines(design)]
    if not design.source.is_blocks:
        blocks = [block for term in design.problem.terms for block in term.covariance.blocks]
        kinds = [_structure(design, block) for block in blocks if block.size > 1]
        lines += [f"Covariance: {', '.join(dict.fromkeys(kinds))}"] * bool(kinds)
    return lines + [f"Penalty: {estimate.penalty}"] * (estimate.penalty is not None)


def _structure(design: Design, block: Block) -> str:
    """A block's covariance, as the user would ask for it."""
    if block.kind == "identity" and design.source.recipe()["covar"] != "identity":
        return "independent"  # of the other terms: the columns of this one share a variance
    return counted(block.rank, "factor") if block.kind == "factor" else block.kind


def _with_evidence(title: str, table: pd.DataFrame, log_bayes_factors: Array) -> Section:
    """The rows that were kept or are in every model. What is no candidate has no evidence."""
    shown = (table.iloc[:, 0] != 0).to_numpy() | np.isnan(log_bayes_factors)
    texts = ["" if np.isnan(value) else f"{value:.1f}" for value in log_bayes_factors[shown]]
    return title, table[shown].assign(**{_EVIDENCE: texts} if any(texts) else {})


def _without_many_zeros(title: str, table: pd.DataFrame) -> Section:
    zero = (table.iloc[:, 0] == 0).to_numpy()
    if zero.sum() <= _MOST_ZERO_ROWS:
        return title, table
    return f"{title} ({zero.sum()} that are zero are not shown)", table[~zero]


def _fixed(result: Result, brief: bool) -> Section:
    table = result.fixef().to_frame("Estimate")
    if result.design.intervals is not None:
        with np.errstate(over="ignore"):
            table["Hazard ratio"] = np.exp(table["Estimate"])
    if not brief and not result.estimate.is_shrunk:
        tests = result.uncertainty.coefficients(0.95)
        table[["Std. Error", "df", "2.5%", "97.5%"]] = tests[["std_error", "df", "lower", "upper"]]
        if result.estimate.penalty is None:
            table[["t", "P(>|t|)"]] = tests[["statistic", "p_value"]]
    evidence = result.estimate.path.evidence
    if evidence is None:
        return _without_many_zeros("Fixed effects", table)
    units = result.design.fixed.units.of[result.scale.shown]
    return _with_evidence("Fixed effects", table, evidence.fixed[units])


def _own(result: Result, brief: bool) -> list[Section]:
    if (own := OwnCoefficients.of(result.design)) is None:
        return []
    table = own.series(result.estimate.theta).to_frame("Estimate")
    if not brief and not result.estimate.is_shrunk:
        tests = own.table(result.uncertainty, 0.95)
        table[["Std. Error", "2.5%", "97.5%"]] = tests[["std_error", "lower", "upper"]]
    return [(own.title, table)]


def _random(result: Result) -> list[Section]:
    design, variances = result.design, result.variances()
    table = pd.DataFrame({"Variance": variances, "Std. Dev.": np.sqrt(variances)})
    table.index = table.index.set_names([None, None])
    if design.source.is_blocks:
        table = table.droplevel(1)
    evidence = result.estimate.path.evidence
    if evidence is None:
        sections = [_without_many_zeros("Random effects", table)]
    else:
        pairs = zip(design.random, evidence.random, strict=True)
        by_row = np.concatenate([[], *(values[own.effects.units.of] for own, values in pairs)])
        sections = [_with_evidence("Random effects", table, by_row)]
    for own, term in zip(design.random, design.problem.terms, strict=True):
        if not term.covariance.is_diagonal:
            sigma = result.sigma(own.name)
            sd = np.sqrt(np.diag(sigma))
            if 1 < np.count_nonzero(sd) <= _MOST_CORRELATIONS:
                kept = sd > 0
                correlation = sigma.loc[kept, kept] / np.outer(sd[kept], sd[kept])
                sections.append((f"Correlations within {own.name}", correlation.round(3)))
    return sections


def _selection(result: Result) -> list[Section]:
    """The near misses, and a count of the other candidates."""
    candidates = tables.candidates_table(result.design, result.estimate)
    if candidates.empty:
        return []
    misses = tables.near_misses(candidates)
    texts = misses["log_bayes_factor"].map("{:.1f}".format).rename_axis(None)
    shares = [
        f"{own['kept'].sum()} of {counted(len(own), 'slope' if is_slope else 'fixed term')}"
        for is_slope, own in candidates.groupby("is_slope")
    ]
    counts = f"Kept {' and '.join(shares)} among the candidates."
    if others := (~candidates["kept"]).sum() - len(misses):
        counts += f" Left out, and not shown: {others}."
    listed: list[Section] = [("Near misses", texts.to_frame(_EVIDENCE))] if len(misses) else []
    return [*listed, ("", [counts, _HOW_TO_READ])]


def _fit_lines(result: Result) -> list[str]:
    criteria = result.criteria()
    if result.estimate.path.evidence is not None:  # BICq chose nothing, and is known only on demand
        criteria.pop("BICq", None)
    name = "Restricted log-likelihood" if result.estimate.is_restricted else "Log-likelihood"
    values = {name: result.estimate.log_lik, "AIC": criteria.pop("AIC"), **criteria}
    lines = [*dispersion_lines(result.design, result.dispersion()), counts_line(result.design)]
    return [*lines, "; ".join(f"{name} {value:.2f}" for name, value in values.items())]


def _notes(result: Result) -> list[str]:
    estimate = result.estimate
    notes = [*result.design.notes, *estimate.path.notes, *estimate.warnings]
    if own := OwnCoefficients.of(result.design):
        notes += own.notes(estimate.theta)
    if estimate.penalty is not None and not estimate.is_shrunk:
        notes.append(AFTER_SELECTION)
    return list(dict.fromkeys(notes))
