"""How often glmm_pen and phmm_pen keep the true and the false effects.

Choose among the designs with --only:

- planted: known effects on the covariates and groups of real tables
- table: Tables 3 and 4 of Heiling and others (R Journal, 2023)
- other, and factor: other simulations, and the factor covariance
- family: Table 3's design, for the families that it does not have
"""

import itertools

import designs
import numpy as np
import pandas as pd
import planted
from runner import markdown, run_study, study_arguments

import pglmm

RATES = ["fixed true", "fixed false", "random true", "random false", "screen true", "screen false"]
# (p, K, variance) -> the paper's rates, in per cent
PAPER = {
    (10, 5, 1): (89.0, 2.1, 90.5, 3.5, 98.0, 25.8),
    (10, 5, 2): (83.0, 1.4, 96.0, 3.6, 100.0, 26.1),
    (10, 10, 1): (99.0, 3.0, 95.0, 4.8, 100.0, 33.0),
    (10, 10, 2): (91.0, 1.8, 99.5, 7.0, 100.0, 32.2),
    (50, 5, 1): (84.5, 1.2, 83.5, 2.2, 96.0, 24.6),
    (50, 5, 2): (75.5, 2.5, 89.0, 2.5, 96.5, 25.7),
    (50, 10, 1): (95.0, 1.8, 93.0, 3.9, 97.5, 25.9),
    (50, 10, 2): (84.5, 2.4, 95.5, 6.2, 98.5, 27.3),
}
METHODS = {
    "default": {},
    "hierarchy": {"hierarchy": True},
    "BICq": {
        "tuning_options": pglmm.SelectControl(bic_option="BICq"),
        "optim_options": pglmm.OptimControl(sampler="stan"),
    },
}
TABLE = {f"p {p}, K {K}, variance {v}": (p, K, v) for p, K, v in PAPER}
SIGNALS = {"strong": {}, "weak": {"effect": 0.3}, "none": {"signal": False}, "many": {"further": 5}}
PLANTINGS = list(itertools.product(planted.TABLES, ("binomial", "gaussian", "poisson")))
# name -> data sets
DESIGNS = {
    **{f"planted; default; {signal}": 5 * len(PLANTINGS) for signal in SIGNALS},
    **{f"table; {method}; {row}": 100 for method in ("default", "BICq") for row in TABLE},
    **{f"other; default; {name}": 40 for name in designs.OTHER},
    "other; hierarchy; p 200, K 10": 40,
    **{f"factor; default; p {p}": 5 for p in (100, 500)},
    **{f"family; default; {name}": 40 for name in designs.FAMILIES},
}


def case_of(kind, row, seed):
    if kind == "planted":
        seed, which = divmod(seed, len(PLANTINGS))
        return designs.on_real_covariates(seed, *PLANTINGS[which], **SIGNALS[row]), seed
    if kind == "table":
        p, K, variance = TABLE[row]
        seed += 10_000 * list(TABLE).index(row)  # so that the rows are independent
        return designs.paper(seed, p=p, groups=K, sd=variance**0.5), seed
    if kind == "factor":
        return designs.factor(seed, p=int(row.split()[1])), seed
    return (designs.OTHER | designs.FAMILIES)[row](seed), seed


def replicate(name, seed):
    kind, method, row = name.split("; ")
    case, seed = case_of(kind, row, seed)
    fit = case.fit(seed, **METHODS[method])
    found = (*fit.selected(), fit.screened() or [])
    result = {"converged": fit.converged}
    truths = (case.fixed, case.random, case.random)
    for what, names, truth in zip(("fixed", "random", "screen"), found, truths, strict=True):
        true = len(set(names) & set(truth))
        result[f"{what} true"] = 100 * true / len(truth) if truth else None
        result[f"{what} false"] = 100 * (len(names) - true) / (case.candidates - len(truth))
        result[f"{what} kept"], result[f"{what} errors"] = len(names), len(names) - true
    return result


def paper_error(rate, count):
    """The paper gives no standard errors, so take a binomial's for its 100 data sets."""
    return np.sqrt(rate * (100 - rate) / (100 * count))


def rates(name, own):
    """Per cent of the true and of the false effects kept, with standard errors."""
    kind, _, design = name.split("; ")
    values, row, behind = own[RATES].astype(float), {}, []
    for i, (rate, mean, error) in enumerate(zip(RATES, values.mean(), values.sem(), strict=True)):
        if kind == "table" or not rate.startswith("screen"):
            row[rate] = "" if np.isnan(mean) else f"{mean:.1f} ({error:.1f})"
        if kind == "table":
            paper = PAPER[TABLE[design]][i]
            theirs = paper_error(paper, TABLE[design][0] - 2 if i % 2 else 2)
            loss = mean - paper if i % 2 else paper - mean
            behind += [rate] * bool(loss > 2 * np.hypot(error, theirs))
    return row | ({"behind the paper": ", ".join(behind)} if kind == "table" else {})


def counts(own):
    """The false effects, by number."""
    fixed, random = own["fixed errors"], own["random errors"]
    return {
        "% of fixed kept that are false": 100 * fixed.sum() / max(own["fixed kept"].sum(), 1),
        "false fixed a fit (most)": f"{fixed.mean():.2f} ({fixed.max()})",
        "false slopes a fit (most)": f"{random.mean():.2f} ({random.max()})",
        "% with nothing false": 100 * (fixed + random == 0).mean(),
    }


def report(results):
    """A table for each kind of design."""
    tables = {}
    for name, own in results.groupby("design", observed=True):
        kind, method, design = name.split("; ")
        row = {"design": design, "method": method, "sets": len(own)} | rates(name, own)
        row |= {} if kind == "table" else counts(own)
        row |= {"not converged": (~own["converged"]).sum(), "warned": (own["warnings"] > 0).sum()}
        tables.setdefault(kind, []).append(row | {"CPU s": own["cpu_seconds"].median()})
    return [pd.DataFrame(rows) for rows in tables.values()]


if __name__ == "__main__":
    results = run_study("selection", replicate, DESIGNS, study_arguments(__doc__))
    print(*map(markdown, report(results)), sep="\n\n")
