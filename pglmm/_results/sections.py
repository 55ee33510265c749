"""Titled lines and tables, as text and as HTML, and the parts that every summary has."""

import html
import textwrap

import pandas as pd

from pglmm._data.design import Design
from pglmm._data.values import label_text
from pglmm._results import tables

Section = tuple[str, pd.DataFrame | list[str]]


class Summary(str):
    """Text that a notebook shows as HTML."""

    _html: str

    @classmethod
    def of(cls, sections: list[Section]) -> "Summary":
        summary = cls("\n\n".join(map(_as_text, sections)))
        summary._html = '<div class="pglmm-summary">' + "".join(map(_as_html, sections)) + "</div>"
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def number(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _as_text(section: Section) -> str:
    title, body = section
    if isinstance(body, list):
        text = "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in body)
    else:
        with pd.option_context("display.max_colwidth", None):
            text = body.to_string(float_format=number, na_rep="") if len(body) else "none"
    return f"{title}:\n{text}" if title else text


def _as_html(section: Section) -> str:
    title, body = section
    heading = f"<h4>{html.escape(title)}</h4>" if title else ""
    if isinstance(body, list):
        return f"{heading}<p>{'<br>'.join(map(html.escape, body))}</p>"
    return heading + body.to_html(float_format=number, na_rep="", border=0)


def model_kind(design: Design) -> str:
    return (
        "generalised linear" if design.intervals is None else "proportional hazards"
    ) + " mixed model"


def model_lines(design: Design) -> list[str]:
    """The family and the formula."""
    likelihood, response = design.problem.likelihood, design.response
    family = f"{likelihood.family} ({likelihood.link})"
    if (intervals := design.intervals) is not None:
        family = f"piecewise exponential, {len(intervals.edges) - 1} intervals"
        family += f" in each of {len(intervals.strata)} strata" * bool(intervals.strata)
        if intervals.visits is not None:
            family += f"; grouped-time likelihood, for times tied at {len(intervals.visits)} visits"
    if response.levels is not None:
        outcome = "success" if design.intervals is None else "the event"
        family += f"; {outcome} is {response.levels[1]!r}"
    if response.categories is not None:
        family += "; " + " < ".join(map(label_text, response.categories.tolist()))
    formula = textwrap.shorten(design.source.text, 600, placeholder=" ...")
    lines = [f"Family: {family}", f"Formula: {formula}"]
    if design.inflation is not None:
        lines.append(f"Zero inflation: {design.source.recipe()['inflation']}")
    return lines + [
        f"Known covariance: {own.name}, with a mean diagonal of {number(own.scale)} and "
        f"{counted(len(own.relatives.labels), 'more level')} to predict"
        for own in design.random
        if own.relatives is not None
    ]


def dispersion_lines(design: Design, dispersion: float) -> list[str]:
    name = design.problem.likelihood.dispersion_name
    return [] if name is None else [f"{name}: {number(dispersion)}"]


def counts_line(design: Design) -> str:
    counts = f"Observations: {tables.count_rows(design)}"
    if design.intervals is not None:
        counts += f"; events: {design.response.y[design.response.weights > 0].sum():.0f}"
    if design.source.is_blocks:
        counts += f"; blocks: {len(design.random)}"
    elif design.random:
        counts += "; groups: " + ", ".join(f"{r.name} {len(r.levels)}" for r in design.random)
    return counts
