"""How often glmm_pen and phmm_pen keep the true and the false effects.

The first designs are Tables 3 and 4 of Heiling and others (R Journal, 2023). Run them with
--only table, the other designs with --only other, and the factor covariance with --only factor.
"""

import designs
import numpy as np
import pandas as pd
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
    "hierarchy BICh": {"hierarchy": True, "tuning_options": pglmm.SelectControl(bic_option="BICh")},
    "hierarchy BICq": {"hierarchy": True, "tuning_options": pglmm.SelectControl(bic_option="BICq")},
}
TABLE = {f"p {p}, K {K}, variance {v}": (p, K, v) for p, K, v in PAPER}
DESIGNS = [
    *(f"table; {method}; {row}" for method in METHODS for row in TABLE),
    *(f"other; {method}; {name}" for name in designs.OTHER for method in list(METHODS)[:2]),
    *(f"factor; default; p {p}" for p in (100, 500)),
]


def replicate(name, seed):
    kind, method, row = name.split("; ")
    if kind == "table":
        p, K, variance = TABLE[row]
        seed += 10_000 * list(TABLE).index(row)  # so that the rows are independent
        case = designs.paper(seed, p=p, groups=K, sd=variance**0.5)
    elif kind == "factor":
        case = designs.factor(seed, p=int(row.split()[1]))
    else:
        case = designs.OTHER[row](seed)
    fit = case.fit(seed, **METHODS[method])
    found = (*fit.selected(), fit.screened() or [])
    result = {"converged": fit.converged}
    for i, (names, truth) in enumerate(
        zip(found, (case.fixed, case.random, case.random), strict=True)
    ):
        true = len(set(names) & set(truth))
        result[RATES[2 * i]] = 100 * true / len(truth) if truth else None
        result[RATES[2 * i + 1]] = 100 * (len(names) - true) / (case.candidates - len(truth))
    return result


def paper_error(rate, count):
    """The paper gives no standard errors, so take a binomial's for its 100 data sets."""
    return np.sqrt(rate * (100 - rate) / (100 * count))


def report(results):
    rows = []
    for name, own in results.groupby("design", observed=True):
        kind, method, design = name.split("; ")
        rates = own[RATES].astype(float)
        row = {"design": design, "method": method, "sets": len(own)}
        behind = []
        for i, (rate, mean, error) in enumerate(zip(RATES, rates.mean(), rates.sem(), strict=True)):
            row[rate] = "" if np.isnan(mean) else f"{mean:.1f} ({error:.1f})"
            if kind == "table":
                paper = PAPER[TABLE[design]][i]
                theirs = paper_error(paper, TABLE[design][0] - 2 if i % 2 else 2)
                loss = mean - paper if i % 2 else paper - mean
                behind += [rate] * bool(loss > 2 * np.hypot(error, theirs))
        row |= {"behind the paper": ", ".join(behind), "not converged": (~own["converged"]).sum()}
        rows.append(
            row | {"warned": (own["warnings"] > 0).sum(), "CPU s": own["cpu_seconds"].median()}
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    print(markdown(report(run_study("selection", replicate, DESIGNS, study_arguments(__doc__)))))
