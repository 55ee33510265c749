"""Which of the final draws `plot_mcmc` shows."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from pglmm import _checks as check
from pglmm._data.design import named
from pglmm._data.values import Factor, level_codes
from pglmm._errors import InputError, listing, suggestion
from pglmm._plots import canvas
from pglmm._plots.chains import plot_chains
from pglmm._results.result import Result
from pglmm._results.tables import named_draws
from pglmm._types import Indices

_KINDS = ("sample_path", "autocorr", "cumsum", "histogram")
_MOST_GROUPS, _MOST_TERMS = 6, 12  # of "all"
_MOST_PANELS = 400


def plot_draws(
    result: Result,
    plots: str | Iterable[str] = "sample_path",
    grps: object = "all",
    vars: str | Iterable[str] = "all",
    numeric_grp_order: bool = False,
    bin_width: float | None = None,
) -> dict[str, Figure]:
    """`plot_mcmc`."""
    kinds = [check.choice("plots", kind, (*_KINDS, "all")) for kind in _several("plots", plots)]
    kinds = list(_KINDS if "all" in kinds else dict.fromkeys(kinds))
    width = None if bin_width is None else check.number("bin_width", bin_width, 0)
    draws, notes = named_draws(result.design, result.with_draws.estimate), []

    groups = np.arange(len(draws.groups)) if _is_all(grps) else _find_groups(draws.groups, grps)
    if check.flag("numeric_grp_order", numeric_grp_order):
        groups = groups[np.argsort(_as_numbers(draws.groups[groups]), kind="stable")]
    if _is_all(grps) and len(groups) > _MOST_GROUPS:
        notes.append(f"Showing {_MOST_GROUPS} of {len(groups)} groups; choose others with grps.")
        groups = groups[canvas.evenly(len(groups), _MOST_GROUPS)]

    asked = draws.terms if _is_all(vars) else _find_terms(result, vars)
    terms = [name for name in asked if name in draws.terms]
    if len(terms) < len(asked):
        notes.append(f"No variance, so no draws: {listing(n for n in asked if n not in terms)}.")
    if _is_all(vars) and len(terms) > _MOST_TERMS:
        notes.append(f"Showing {_MOST_TERMS} of {len(terms)} terms; choose others with vars.")
        terms = terms[:_MOST_TERMS]
    if not terms:
        message = "These random effects have no variance, so there are no draws."
        return {kind: canvas.only_message(message) for kind in kinds}
    if len(groups) * len(terms) > _MOST_PANELS:
        raise InputError(
            f"{len(groups)} groups by {len(terms)} terms are more than the {_MOST_PANELS} panels "
            "that one figure can hold. Give fewer grps or vars."
        )
    values = draws.values[:, :, groups][..., [draws.terms.index(name) for name in terms]]
    labels = draws.groups[groups]
    return {kind: plot_chains(kind, values, labels, terms, width, notes) for kind in kinds}


def _is_all(value: object) -> bool:
    return isinstance(value, str) and value.casefold() == "all"


def _several(argument: str, value: object) -> list[object]:
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        return [value]
    items = list(value)
    if not items:
        raise InputError(f"{argument} is empty. Give at least one, or 'all'.")
    return items


def _find_groups(levels: pd.Index, grps: object) -> Indices:
    asked = _several("grps", grps)
    if not all(map(pd.api.types.is_hashable, asked)):
        raise InputError(f"grps takes the labels of groups, not {grps!r}.")
    labels = pd.Index(asked, dtype=object, tupleize_cols=False)
    found = level_codes(levels, Factor(np.arange(len(asked)), labels))
    for label in labels[found < 0]:
        hint = suggestion(label, levels) or f" They are {listing(levels)}."
        raise InputError(f"grps names {label!r}, which is not among the groups.{hint}")
    return pd.unique(found)


def _find_terms(result: Result, names: object) -> list[str]:
    effects = result.design.random[0].effects
    masks = [named("vars", [n], [effects])[0] for n in check.names("vars", _several("vars", names))]
    return list(dict.fromkeys(effects.names[j] for mask in masks for j in np.flatnonzero(mask)))


def _as_numbers(labels: pd.Index) -> NDArray[np.number]:
    numbers = pd.to_numeric([str(label) for label in labels], errors="coerce")
    for label in labels[np.isnan(numbers)]:
        raise InputError(f"numeric_grp_order needs labels that are numbers, and {label!r} is not.")
    return numbers
