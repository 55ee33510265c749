"""One self-contained HTML page about a fit or an average. It has no script, and loads nothing."""

import base64
import io
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pglmm._plots.arviz_adapter import average_diagnostics, diagnostics
from pglmm._plots.average import plot_average
from pglmm._plots.checks import plot_checks
from pglmm._plots.mcmc import plot_draws
from pglmm._plots.path import plot_path
from pglmm._plots.ranef import plot_ranef
from pglmm._plots.residuals import plot_residuals
from pglmm._results import tables
from pglmm._results.average import AverageResult
from pglmm._results.average_summary import summarise_average
from pglmm._results.result import Result
from pglmm._results.summary import summarise
from pglmm._version import __version__

_MOST_ROWS, _MOST_COLUMNS, _WORST_SHOWN = 500, 30, 10
_DPI, _PIXELS_PER_INCH = 180, 110
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; margin-bottom: .3rem; }
h1, h3, p, li { overflow-wrap: anywhere; }
h2 { font-size: 1.25rem; border-bottom: 1px solid #ccc; margin-top: 2.2rem; }
h3, h4 { font-size: 1rem; margin: 1.3rem 0 .4rem; }
nav a { margin-right: 1.2rem; color: #0072b2; }
img { display: block; max-width: 100%; height: auto; margin: 1rem 0; }
table { display: block; overflow-x: auto; border-collapse: collapse; font-size: .88rem;
  font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .6rem; text-align: right; white-space: nowrap; }
thead { border-bottom: 1px solid #888; }
tbody th { text-align: left; font-weight: normal; vertical-align: top; }
tbody tr:nth-child(even) { background: #f5f5f5; }
summary { cursor: pointer; color: #0072b2; margin: .5rem 0; }
.facts { color: #555; margin-top: 0; }
.warnings { border-left: 4px solid #d55e00; background: #fdf3ec; padding: .3rem 1rem;
  margin: 1rem 0; }
"""


def report(result: Result | AverageResult, facts: Mapping[str, str], warned: Sequence[str]) -> str:
    """The page. `facts` say where the fit came from, and `warned` what went wrong on the way."""
    sections = _of_fit(result) if isinstance(result, Result) else _of_average(result)
    title = escape(textwrap.shorten(result.design.source.text, 120, placeholder=" ..."))
    origin = [f"{name}: {value}" for name, value in facts.items()] + [f"pglmm {__version__}"]
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    links = "".join(f'<a href="#{anchor}">{name}</a> ' for name, anchor in anchors.items())
    items = "".join(f"<li>{escape(each)}</li>" for each in warned)
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        f'<p class="facts">{escape(" · ".join(origin))}</p>\n<nav>{links}</nav>',
        f'<div class="warnings"><h3>Warnings</h3><ul>{items}</ul></div>' if items else "",
        *(f'<h2 id="{anchors[name]}">{name}</h2>\n{body}' for name, body in sections.items()),
        "</body>\n</html>\n",
    ]
    return "\n".join(parts)


def _of_fit(result: Result) -> dict[str, str]:
    return {
        "Summary": summarise(result, brief=False)._repr_html_(),
        "Path": _path(result),
        "Random effects": _random_effects(result),
        "Diagnostics": _diagnostics(result),
    }


def _of_average(result: AverageResult) -> dict[str, str]:
    terms, models = result.inclusion().rename_axis(None), result.models(_WORST_SHOWN)
    models[["fixed", "random"]] = models[["fixed", "random"]].map(", ".join)
    table = average_diagnostics(result).dropna(subset="ess_bulk")
    verdict = "agree" if result.averaged.converged else "<strong>do not agree</strong>"
    return {
        "Terms": _image(plot_average(result, 0.95), "The terms' probabilities and sizes")
        + _folded("Every term's probabilities", terms, index=True)
        + _folded("The likeliest models", models),
        "Summary": summarise_average(result)._repr_html_(),
        "Diagnostics": f"<p>The chains {verdict}. These have the least effective sample size:</p>"
        + _mixing(table.nsmallest(_WORST_SHOWN, "ess_bulk").reset_index()),
    }


def _path(result: Result) -> str:
    design, estimate = result.design, result.estimate
    models = tables.results_table(design, estimate)  # `results_all` would compute BICq
    if len(models) == 1:
        return "<p>One model was fitted, so there is no path.</p>"
    parts = [
        _image(plot_path(result), "Estimates and criterion along the path"),
        _folded(f"The {len(models)} models", models.reset_index()),
    ]
    if estimate.path.evidence is not None:
        candidates = tables.candidates_table(design, estimate).drop(columns="is_slope")
        parts += [
            _folded("The moves of the last stage", tables.moves_table(estimate)),
            _folded("The evidence for each candidate", candidates.rename_axis(None), index=True),
        ]
    return "".join(parts)


def _random_effects(result: Result) -> str:
    parts = []
    for factor in (own.name for own in result.design.random):
        table = result.ranef(factor)
        table = table.loc[:, table.any()]
        parts.append(f"<h3>{escape(factor)}</h3>")
        parts.append(_image(plot_ranef(result, factor), f"Random effects of {factor}"))
        if table.shape[1]:
            labelled = table.set_axis(table.index.astype(str)).rename_axis(None)
            parts.append(_folded(f"The modes of the {len(table)} groups", labelled, index=True))
    return "\n".join(parts)


def _diagnostics(result: Result) -> str:
    verdict = "converged" if result.estimate.converged else "<strong>did not converge</strong>"
    parts = [f"<p>The reported model {verdict}.</p>", "<h3>Residuals</h3>"]
    if result.design.intervals is None:
        parts += [
            "<p>A quantile residual is a row's place among responses simulated for it. If the "
            "model is right they are uniform, and stay mostly in the grey bands. A coloured title "
            "has p below 0.01.</p>",
            _image(plot_checks(result.checks()), "The data beside simulations from the model"),
        ]
    else:
        parts.append(_image(plot_residuals(result), "Residuals against fitted values"))
    parts.append("<h3>Chains</h3>")
    if result.estimate.engine != "mcecm":
        return "\n".join([*parts, "<p>This fit used no MCMC, so it has no chains.</p>"])
    table = diagnostics(result)
    if table.empty:
        return "\n".join([*parts, "<p>No random effect has a variance, so none was drawn.</p>"])
    worst = table.sort_values("r_hat", ascending=False, na_position="first").head(_WORST_SHOWN)
    worst = worst.reset_index().astype({"group": str})
    return "\n".join(
        [
            *parts,
            f"<p>Over the final draws of {len(table)} random effects, the largest R-hat is "
            f"{np.max(table['r_hat'].to_numpy()):.3f} and the least bulk effective sample size is "
            f"{np.min(table['ess_bulk'].to_numpy()):.0f}. These have the largest R-hat:</p>",
            _mixing(worst),
            _image(plot_draws(result)["sample_path"], "Sample paths of the random effects"),
        ]
    )


def _image(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():  # the tables have the names that the font cannot draw
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return (
        f'<img alt="{escape(description)}" width="{figure.get_figwidth() * _PIXELS_PER_INCH:.0f}" '
        f'src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
    )


def _number(value: float) -> str:
    return f"{value:.2f}" if 100 <= abs(value) < 1e9 else f"{value:.4g}"


def _table(table: pd.DataFrame, index: bool) -> str:
    return str(table.to_html(float_format=_number, na_rep="", border=0, index=index, escape=True))


def _mixing(table: pd.DataFrame) -> str:
    formats = {"r_hat": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}"}
    texts = {name: table[name].map(own.format, na_action="ignore") for name, own in formats.items()}
    return _table(table.assign(**texts), index=False)


def _folded(title: str, table: pd.DataFrame, index: bool = False) -> str:
    shown = table.iloc[:_MOST_ROWS, :_MOST_COLUMNS]
    if shown.shape != table.shape:
        title += f" (the first {len(shown)} rows and {shown.shape[1]} columns)"
    return f"<details><summary>{escape(title)}</summary>\n{_table(shown, index)}</details>"
