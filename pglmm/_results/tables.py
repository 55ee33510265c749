"""The path, the evidence and the draws as labelled tables."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pglmm._data.design import Coefficients, Design
from pglmm._errors import InputError
from pglmm._formula.terms import unordered
from pglmm._mcecm.samplers.base import CHAINS, Statistics
from pglmm._model.criteria import criteria
from pglmm._model.path import Evidence
from pglmm._results.estimate import Estimate
from pglmm._results.scale import UserScale
from pglmm._types import Array, Mask

_NEAR_MISSES = 5  # few enough to read, and the search fits that many where it forecasts the rest


def count_rows(design: Design) -> int:
    """The rows that have weight."""
    return int(np.count_nonzero(design.response.weights))


def variance_index(design: Design) -> pd.MultiIndex:
    pairs = [(own.name, name) for own in design.random for name in own.effects.names]
    return pd.MultiIndex.from_tuples(pairs, names=["factor", "term"])


def selected_names(
    design: Design, theta: Array, terms: bool = False
) -> tuple[list[str], list[str]]:
    """The fixed effects and the random slopes (or blocks) that are not zero."""
    fixed, scale = design.fixed, UserScale(design)

    def names(coefficients: Coefficients, kept: Mask) -> list[str]:
        labels = coefficients.labels if terms else coefficients.names
        return [labels[j] for j in np.flatnonzero(kept & ~coefficients.is_intercept)]

    random = [
        own.name if design.source.is_blocks else name
        for i, own in enumerate(design.random)
        for name in names(own.effects, np.count_nonzero(scale.gamma(theta, i), axis=1) > 0)
    ]
    return list(dict.fromkeys(names(fixed, scale.beta(theta) != 0))), list(dict.fromkeys(random))


def _evidence(estimate: Estimate) -> Evidence:
    if estimate.path.evidence is None:
        raise InputError(
            "This fit has no evidence. It comes from glmm_pen and phmm_pen with "
            "bic_option='evidence', their default."
        )
    return estimate.path.evidence


def evidence_table(design: Design, estimate: Estimate, factors: Iterable[int]) -> pd.DataFrame:
    """A row for each term. Its slope's evidence is the largest over these grouping factors."""
    evidence = _evidence(estimate)
    parts = [("fixed", design.fixed, evidence.fixed)]
    parts += [("random", design.random[i].effects, evidence.random[i]) for i in factors]
    spellings: dict[str, str] = {}  # a:b in one part of a formula is b:a in another
    columns: dict[str, dict[str, float]] = {"fixed": {}, "random": {}}
    for column, coefficients, values in parts:
        units, found = coefficients.units, columns[column]
        for unit in np.unique(units.of[~coefficients.is_intercept]):
            name = spellings.setdefault(unordered(units.names[unit]), units.names[unit])
            found[name] = float(np.fmax(found.get(name, np.nan), values[unit]))
    return pd.DataFrame(columns, pd.Index(spellings.values(), name="term"), dtype=float)


def candidates_table(design: Design, estimate: Estimate) -> pd.DataFrame:
    """A row for each candidate, strongest first: `is_slope`, `kept` and `log_bayes_factor`.

    A slope is named as in a formula, `(x | group)`.
    """
    evidence, theta = _evidence(estimate), estimate.path.best.model.theta

    def part(of: Coefficients, present: Mask, values: Array, factor: str | None) -> pd.DataFrame:
        names = [name if factor is None else f"({name} | {factor})" for name in of.units.names]
        kept = np.bincount(of.units.of, present, len(names)) > 0
        columns = {"is_slope": factor is not None, "kept": kept, "log_bayes_factor": values}
        return pd.DataFrame(columns, pd.Index(names, dtype=object, name="term"))

    parts = [part(design.fixed, theta[: len(design.fixed.names)] != 0, evidence.fixed, None)]
    slopes = zip(design.random, design.problem.alive(theta), evidence.random, strict=True)
    parts += [part(own.effects, alive, values, own.name) for own, alive, values in slopes]
    table = pd.concat(parts).dropna()
    return table.sort_values("log_bayes_factor", ascending=False, kind="stable")


def near_misses(candidates: pd.DataFrame) -> pd.DataFrame:
    """The rows of `candidates_table` that came closest to being kept."""
    return candidates[~candidates["kept"]].head(_NEAR_MISSES)


def moves_table(estimate: Estimate) -> pd.DataFrame:
    """The climb to the chosen model: each `move`, and the `log_posterior` less that model's."""
    evidence = _evidence(estimate)
    relative = np.subtract(evidence.log_posteriors, evidence.log_posteriors[-1])
    return pd.DataFrame({"move": evidence.moves, "log_posterior": relative})


def results_table(design: Design, estimate: Estimate) -> pd.DataFrame:
    """A row for each model on the path."""
    path, problem, rows = estimate.path, design.problem, []
    # A Gaussian lambda is in the units of the response, but for blocks it has none.
    unit = 1.0 if design.source.is_blocks else design.y_scale
    for i, step in enumerate(path.steps):
        model = step.model
        fixed, random = selected_names(design, model.theta)
        row = {"stage": step.stage, "lambda0": step.lambda0 * unit, "lambda1": step.lambda1 * unit}
        row |= {"n_fixed": len(fixed), "n_random": len(random), "df": step.size.total}
        row |= {"log_lik": model.log_lik}
        row |= criteria(problem, model.log_lik, step.size, count_rows(design), step.q_deviance)
        if path.criterion is not None:
            row["criterion"] = step.criterion(problem, path.criterion)
        row |= {"converged": model.converged, "iterations": model.iterations}
        rows.append(row | {"chosen": i == path.chosen})
    return pd.DataFrame(rows).rename_axis("model")


@dataclass(frozen=True, eq=False)
class NamedDraws:
    """The final draws of the random effects, on the user's scale."""

    values: Array  # (chains, draws, groups, terms)
    groups: pd.Index
    terms: list[str]  # those with a variance above zero
    statistics: Statistics  # each (chains, draws)


def named_draws(design: Design, estimate: Estimate) -> NamedDraws:
    draws = estimate.draws
    if draws is None:
        raise InputError("This fit has no MCMC draws. They come from engine='mcecm'.")
    gamma = UserScale(design).gamma(estimate.theta, 0, columns=draws.columns)
    alive = np.flatnonzero(gamma.any(axis=1))
    effects = gamma[alive] @ draws.effects
    shape = (CHAINS, effects.shape[2] // CHAINS, *effects.shape[:2])
    own = design.random[0]
    return NamedDraws(
        effects.transpose(2, 0, 1).reshape(shape),
        own.levels.copy(),
        [own.effects.names[j] for j in alive],
        {name: values.copy() for name, values in draws.statistics.items()},
    )
