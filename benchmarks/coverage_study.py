"""The coverage of 95% confidence intervals for a covariate that is constant within few groups.

Groups have 10 to 30 rows, and half of them are treated. The model is the true one, and every fit
counts, converged or not. "normal" is the same estimate plus or minus 1.96 standard errors,
and "widened" is the Wald interval times the root of the groups over its degrees of freedom.
"""

import numpy as np
import pandas as pd
from runner import markdown, run_study, study_arguments
from scipy import special

import pglmm

FAMILIES = ("gaussian", "binomial", "poisson")
DESIGNS = {f"{family} {groups}": 1000 for family in FAMILIES for groups in (6, 10)}
DESIGNS |= {"poisson 6 bootstrap": 1000}
REFITS = 39  # the fewest that give 95% bounds; more narrow the interval, and cover as often
EFFECT, GROUP_SD = 0.5, 0.6


def simulate(rng, family, groups):
    group = np.repeat(np.arange(groups), rng.integers(10, 31, groups))
    treated, x = group % 2, rng.normal(size=len(group))
    eta = EFFECT * treated + 0.5 * x + GROUP_SD * rng.normal(size=groups)[group]
    if family == "binomial":
        y = rng.binomial(1, special.expit(eta))
    else:
        y = rng.normal(eta) if family == "gaussian" else rng.poisson(np.exp(eta + 0.5))
    return pd.DataFrame({"y": y, "treated": treated, "x": x, "group": group})


def replicate(design, seed):
    family, groups, *method = design.split()
    rng = np.random.default_rng([seed, int(groups), FAMILIES.index(family)])
    data, reml = simulate(rng, family, int(groups)), family == "gaussian"
    fit = pglmm.glmm("y ~ treated + x + (1 | group)", data, family, reml=reml, seed=seed)
    bounds = fit.conf_int(0.95, *method, n_boot=REFITS, seed=seed).loc["treated"]
    row = fit.coefficients().loc["treated"]
    reach = row.upper - row.estimate
    return {
        "conf_int": bool(bounds.lower <= EFFECT <= bounds.upper),
        "normal": bool(abs(row.estimate - EFFECT) <= special.ndtri(0.975) * row.std_error),
        "widened": bool(abs(row.estimate - EFFECT) <= reach * (int(groups) / row.df) ** 0.5),
        "no variance": bool(np.ravel(fit.variances())[0] < 1e-8),
        "not converged": not fit.converged,
        "df": float(row.df),
    }


if __name__ == "__main__":
    results = run_study("coverage", replicate, DESIGNS, study_arguments(__doc__))
    grouped = results.groupby("design", observed=True)
    covers = grouped[["conf_int", "normal", "widened"]]
    table = covers.mean().map("{:.1%}".format) + covers.sem().map(lambda e: f" ({100 * e:.1f})")
    table = table.join(grouped[["no variance", "not converged"]].sum()).assign(sets=grouped.size())
    print(markdown(table.reset_index(names="family and groups")))
