"""The summary of a fit, as text and as HTML."""

import html
import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

if TYPE_CHECKING:
    from pglmm._results.fit import Fit

_MOST_ZERO_ROWS = 15  # beyond this, dropped effects are counted and not listed
_MOST_CORRELATIONS = 6

Section = tuple[str, pd.DataFrame | list[str]]


class Summary(str):
    """Text that a notebook shows as HTML."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(fit: "Fit", brief: bool) -> Summary:
    """With `brief`, leave out the residuals and the standard errors, which take time."""
    sections = [("", _heading(fit)), _fixed(fit, brief), *_random(fit), ("", _fit_lines(fit))]
    if not brief:
        quartiles = np.quantile(fit.residuals(), [0, 0.25, 0.5, 0.75, 1])
        table = pd.DataFrame([quartiles], [""], ["Min", "1Q", "Median", "3Q", "Max"])
        sections.append(("Deviance residuals", table))
    if notes := _notes(fit):
        sections.append(("Notes", notes))
    summary = Summary("\n\n".join(map(_as_text, sections)))
    summary._html = '<div class="pglmm-summary">' + "".join(map(_as_html, sections)) + "</div>"
    return summary


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def _as_text(section: Section) -> str:
    title, body = section
    if isinstance(body, list):
        text = "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in body)
    else:
        with pd.option_context("display.max_colwidth", None):
            text = body.to_string(float_format=_number, na_rep="") if len(body) else "none"
    return f"{title}:\n{text}" if title else text


def _as_html(section: Section) -> str:
    title, body = section
    heading = f"<h4>{html.escape(title)}</h4>" if title else ""
    if isinstance(body, list):
        return f"{heading}<p>{'<br>'.join(map(html.escape, body))}</p>"
    return heading + body.to_html(float_format=_number, na_rep="", border=0)


def _heading(fit: "Fit") -> list[str]:
    design, estimate = fit._design, fit._estimate
    likelihood, response = design.problem.likelihood, design.response
    kind = "generalised linear" if design.intervals is None else "proportional hazards"
    title = f"{'penalised ' * estimate.is_shrunk}{kind} mixed model".capitalize()
    family = f"{likelihood.family} ({likelihood.link})"
    if design.intervals is not None:
        family = f"piecewise exponential, {len(design.intervals.has_events)} intervals"
    if response.levels is not None:
        outcome = "success" if design.intervals is None else "the event"
        family += f"; {outcome} is {response.levels[1]!r}"
    lines = [
        f"{title}, fitted by {estimate.method}",
        f"Family: {family}",
        f"Formula: {textwrap.shorten(fit.formula(), 600, placeholder=' ...')}",
    ]
    if not design.source.is_blocks:
        blocks = [block for term in design.problem.terms for block in term.covariance.blocks]
        kinds = [
            f"{b.rank} factor{'s' * (b.rank > 1)}" if b.kind == "factor" else b.kind
            for b in blocks
            if b.size > 1
        ]
        lines += [f"Covariance: {', '.join(dict.fromkeys(kinds))}"] * bool(kinds)
    return lines + [f"Penalty: {estimate.penalty}"] * (estimate.penalty is not None)


def _without_many_zeros(title: str, table: pd.DataFrame) -> Section:
    zero = (table.iloc[:, 0] == 0).to_numpy()
    if zero.sum() <= _MOST_ZERO_ROWS:
        return title, table
    return f"{title} ({zero.sum()} that are zero are not shown)", table[~zero]


def _fixed(fit: "Fit", brief: bool) -> Section:
    table = fit.fixef().to_frame("Estimate")
    if fit._design.intervals is not None:
        with np.errstate(over="ignore"):
            table["Hazard ratio"] = np.exp(table["Estimate"])
    if not brief and not fit._estimate.is_shrunk:
        covariance = fit.vcov()
        table["Std. Error"] = pd.Series(np.sqrt(np.diag(covariance)), covariance.index)
        table[["2.5%", "97.5%"]] = fit.conf_int()
        if fit._estimate.penalty is None:
            table["z"] = table["Estimate"] / table["Std. Error"]
            table["P(>|z|)"] = 2 * special.ndtr(-table["z"].abs())
    return _without_many_zeros("Fixed effects", table)


def _random(fit: "Fit") -> list[Section]:
    design, variances = fit._design, fit.variances()
    table = pd.DataFrame({"Variance": variances, "Std. Dev.": np.sqrt(variances)})
    table.index = table.index.set_names([None, None])
    if design.source.is_blocks:
        table = table.droplevel(1)
    sections = [_without_many_zeros("Random effects", table)]
    for own, term in zip(design.random, design.problem.terms, strict=True):
        if not term.covariance.is_diagonal:
            sigma = fit.sigma(own.name)
            sd = np.sqrt(np.diag(sigma))
            if 1 < np.count_nonzero(sd) <= _MOST_CORRELATIONS:
                kept = sd > 0
                correlation = sigma.loc[kept, kept] / np.outer(sd[kept], sd[kept])
                sections.append((f"Correlations within {own.name}", correlation.round(3)))
    return sections


def _fit_lines(fit: "Fit") -> list[str]:
    design, lines = fit._design, []
    if design.problem.likelihood.has_dispersion:
        name = "Residual variance" if design.problem.likelihood.is_normal else "Size"
        lines.append(f"{name}: {_number(fit.dispersion())}")
    counts = f"Observations: {fit.nobs()}"
    if design.intervals is not None:
        counts += f"; events: {design.response.y.sum():.0f}"
    if design.source.is_blocks:
        counts += f"; blocks: {len(design.random)}"
    else:
        counts += "; groups: " + ", ".join(f"{r.name} {len(r.levels)}" for r in design.random)
    values = {"Log-likelihood": fit.log_lik(), "AIC": fit.aic(), **fit.bic()}
    return [*lines, counts, "; ".join(f"{name} {value:.2f}" for name, value in values.items())]


def _notes(fit: "Fit") -> list[str]:
    estimate = fit._estimate
    notes = [*fit._design.notes, *estimate.path.notes, *estimate.warnings]
    if estimate.penalty is not None and not estimate.is_shrunk:
        notes.append(
            "The selected model was refitted without its penalty. Its standard errors and "
            "intervals ignore the selection, so they are too narrow."
        )
    return list(dict.fromkeys(notes))
