"""The simulations of GLMMLasso (Tables 1 and 8) and LMMLasso (Tables 2 to 5).

Schelldorfer, Meier and Buehlmann (2014) report medians; Schelldorfer, Buehlmann and van de Geer
(2011) report means. So does this script.
"""

import numpy as np
import pandas as pd
from lasso_designs import DESIGNS
from runner import markdown, run_study, study_arguments

import pglmm

# The Gaussian designs are many, so they use a coarser sequence than the default.
COARSE = {"nlambda": 21, "lambda_min": 0.01}


def describe(design, fit):
    beta = fit.fixef().to_numpy()
    row = {"size": np.count_nonzero(beta), "true": np.count_nonzero(beta[:5])}
    if design.family == "gaussian":
        row["residual"] = fit.dispersion()
    variances = fit.variances().to_numpy()[: 1 if design.covar == "identity" else None]
    row |= {f"var{j + 1}": value for j, value in enumerate(variances)}
    row |= {f"beta{j + 1}": beta[j] for j in range(5)}
    return row | {"error": np.sum((beta - design.truth[: len(beta)]) ** 2)}


def generalised(design, data):
    def select(**options):
        return pglmm.glmm_lasso(design.formula(), data, design.family, **options)

    lasso = select(refit=None)
    fits = {
        "oracle": pglmm.glmm(
            design.formula("x1 + x2 + x3 + x4"), data, design.family, engine="laplace"
        ),
        "lasso": lasso,
        "hybrid": lasso.refit(),
        "threshold": select(refit="threshold"),
    }
    if design.family == "poisson":
        return {method: describe(design, fit) for method, fit in fits.items()}
    fits["MCP"] = select(penalty="MCP")
    rows = {method: describe(design, fit) for method, fit in fits.items()}
    # What BIC would have taken from the same path, before any refit.
    beta = fits["MCP"].path().fixef.iloc[fits["MCP"].results_all["BIC"].argmin()].to_numpy()
    counts = {"size": np.count_nonzero(beta), "true": np.count_nonzero(beta[:5])}
    return rows | {"MCP by BIC": counts | {"error": np.sum((beta - design.truth) ** 2)}}


def gaussian(design, data):
    def select(**options):
        return pglmm.glmm_lasso(
            design.formula(), data, "gaussian", covar=design.covar, refit=None, **options
        )

    adaptive = select(adaptive=True, **COARSE)
    first = adaptive.results_all.query("stage == 1")
    return {"lasso": select(lambdas=first["lambda0"][first["BIC"].idxmin()]), "adaptive": adaptive}


def replicate(name, seed):
    design = DESIGNS[name]
    rng = np.random.default_rng([seed, list(DESIGNS).index(name)])
    effects = design.effects(rng)
    data = design.sample(rng, effects)
    if design.family != "gaussian":
        rows = generalised(design, data)
    elif name.startswith("prediction"):
        test = design.sample(rng, effects, rows_per_group=50)
        rows = {
            method: {"error": np.mean((test["y"] - fit.predict(test, fixed_only=False)) ** 2)}
            for method, fit in gaussian(design, data).items()
        }
    else:
        rows = {method: describe(design, fit) for method, fit in gaussian(design, data).items()}
    return {f"{method}:{key}": float(x) for method, row in rows.items() for key, x in row.items()}


def summary(table, statistic):
    """A row for each design and method."""
    rows = {}
    for name, own in table.groupby("design", observed=True):
        for column, value in own.filter(like=":").agg(statistic).dropna().items():
            method, key = column.split(":")
            start = {"design": name, "method": method, "data sets": len(own)}
            rows.setdefault((name, method), start)[key] = value
    order = ["design", "method", "data sets", "size", "true", "residual", "var", "beta", "error"]
    table = pd.DataFrame(rows.values())
    return table[[column for start in order for column in table if column.startswith(start)]]


if __name__ == "__main__":
    results = run_study("lasso", replicate, dict.fromkeys(DESIGNS, 100), study_arguments(__doc__))
    for kind in ("logistic", "Poisson", "Gaussian", "prediction"):
        own = results[results["design"].astype(str).str.startswith(kind)]
        if len(own):
            statistic = "median" if kind in ("logistic", "Poisson") else "mean"
            warned = (own["warnings"] > 0).sum()
            print(f"{kind}: {statistic}s; {warned} of {len(own)} data sets gave a warning")
            print(markdown(summary(own, statistic)).replace("nan", ""), end="\n\n")
