"""The summary of an average over models."""

import numpy as np
import pandas as pd

from pglmm._results import sections
from pglmm._results.average import AverageResult
from pglmm._results.own import OwnCoefficients
from pglmm._results.sections import Section, Summary

_LEAST_SHOWN, _ALWAYS_SHOWN = 0.1, 12  # past so many rows, less probable ones are only counted
_MODELS_SHOWN, _LONGEST_MODEL = 5, 70
_IF_IN = "P(in)"


def summarise_average(result: AverageResult) -> Summary:
    design, averaged = result.design, result.averaged
    draws, inside = averaged.draws, averaged.draws.inside
    title = f"Bayesian {sections.model_kind(design)}"
    title += ", averaged over models" * bool(averaged.is_candidate.any())
    z_owner = np.concatenate(averaged.z_owners)
    sd = (result.variances**0.5).rename_axis([None, None], axis=1)
    dispersion = sections.dispersion_lines(design, result.dispersion())
    apart = f", each {averaged.thin} iterations apart" * (averaged.thin > 1)
    chains = (
        f"Chains: {draws.chains} of {len(draws) // draws.chains} draws{apart}, after a warm-up of "
        f"{averaged.warmup}. They {'agree' if averaged.converged else 'do not agree'}."
    )
    parts: list[Section] = [
        ("", [title, *sections.model_lines(design)]),
        _table("Fixed effects", result.coefficients, result.column_is_in()),
        *_own(result),
        _table(
            "Standard deviations of the random effects", sd, inside[:, z_owner] & (z_owner >= 0)
        ),
        *_models(result),
        ("Priors", list(averaged.priors)),
        ("", [*dispersion, sections.counts_line(design), chains]),
    ]
    if notes := list(dict.fromkeys([*design.notes, *averaged.warnings])):
        parts.append(("Notes", notes))
    return Summary.of(parts)


def _own(result: AverageResult) -> list[Section]:
    if (own := OwnCoefficients.of(result.design)) is None:
        return []
    draws = result.own_draws(own)
    return [_table(own.title, draws, np.ones(draws.shape, dtype=bool))]


def _table(title: str, draws: pd.DataFrame, is_in: np.ndarray) -> Section:
    chances = is_in.mean(axis=0)
    shown = chances >= min(_LEAST_SHOWN, np.sort(chances)[-_ALWAYS_SHOWN:].min(initial=1))
    shown &= chances > 0
    draws, is_in = draws.loc[:, shown], is_in[:, shown]
    table = pd.DataFrame({"Mean": draws.mean(), "SD": draws.std()})
    table[["2.5%", "97.5%"]] = draws.quantile([0.025, 0.975]).T
    if (chances < 1).any():
        table.insert(0, _IF_IN, [f"{chance:.2f}" for chance in chances[shown]])
        table["Mean if in"] = draws.where(is_in).mean()
    return title + f" ({(~shown).sum()} less probable are not shown)" * (not shown.all()), table


def _models(result: AverageResult) -> list[Section]:
    if not result.averaged.is_candidate.any():
        return []
    lines = []
    for fixed, random, chance in result.models(_MODELS_SHOWN).to_numpy().tolist():
        words = f"{', '.join(fixed) or 'no term'}; slopes: {', '.join(random) or 'none'}"
        if len(words) > 2 * _LONGEST_MODEL:
            words = " and ".join(
                map(sections.counted, (len(fixed), len(random)), ("term", "slope"))
            )
        lines.append(f"{chance:.3f}  {words}")
    return [("The likeliest models, with their probabilities", lines)]
