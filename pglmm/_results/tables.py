"""The path and the draws as labelled tables."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pglmm._data.design import Coefficients, Design
from pglmm._data.formula import unordered
from pglmm._errors import InputError
from pglmm._mcecm.samplers.base import CHAINS
from pglmm._results.estimate import Estimate
from pglmm._results.scale import UserScale
from pglmm._selection.criteria import criteria
from pglmm._types import Array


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

    def names(coefficients: Coefficients, kept: Array) -> list[str]:
        labels = coefficients.labels if terms else coefficients.names
        return [labels[j] for j in np.flatnonzero(kept & ~coefficients.is_intercept)]

    random = [
        own.name if design.source.is_blocks else name
        for i, own in enumerate(design.random)
        for name in names(own.effects, scale.gamma(theta, i).any(axis=1))
    ]
    return list(dict.fromkeys(names(fixed, scale.beta(theta) != 0))), list(dict.fromkeys(random))


def evidence_table(design: Design, estimate: Estimate, factors: Iterable[int]) -> pd.DataFrame:
    """A row for each term. Its slope's evidence is the largest over these grouping factors."""
    evidence = estimate.path.evidence
    if evidence is None:
        raise InputError(
            "This fit has no evidence. It comes from glmm_pen and phmm_pen with "
            "bic_option='evidence', their default."
        )
    parts = [("fixed", design.fixed, evidence.fixed)]
    parts += [("random", design.random[i].effects, evidence.random[i]) for i in factors]
    spellings: dict[str, str] = {}  # a:b in one part of a formula is b:a in another
    columns: dict[str, dict[str, float]] = {"fixed": {}, "random": {}}
    for column, coefficients, values in parts:
        units, found = coefficients.units, columns[column]
        for unit in np.unique(units.of[~coefficients.is_intercept]):
            name = spellings.setdefault(unordered(units.names[unit]), units.names[unit])
            found[name] = np.fmax(found.get(name, np.nan), values[unit])
    return pd.DataFrame(columns, pd.Index(spellings.values(), name="term"), dtype=float)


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
    statistics: dict[str, Array]  # each (chains, draws)


def named_draws(design: Design, estimate: Estimate) -> NamedDraws:
    draws = estimate.draws
    if draws is None:
        raise InputError("This fit has no MCMC draws. They come from engine='mcecm'.")
    gamma = UserScale(design).gamma(estimate.theta, 0)
    alive = np.flatnonzero(gamma.any(axis=1))
    effects = gamma[np.ix_(alive, draws.columns)] @ draws.effects
    shape = (CHAINS, effects.shape[2] // CHAINS, *effects.shape[:2])
    own = design.random[0]
    return NamedDraws(
        effects.transpose(2, 0, 1).reshape(shape),
        own.levels.copy(),
        [own.effects.names[j] for j in alive],
        {name: values.copy() for name, values in draws.statistics.items()},
    )
