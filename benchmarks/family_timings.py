"""The further families beside clmm and glmmTMB in one run, all on the Laplace approximation.

It needs R with ordinal, glmmTMB and jsonlite. Our time includes the standard errors, as R's does.
"""

import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from runner import markdown

import pglmm

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from r_families import MODELS, fits_by_r

REPEATS = 3


def compare(name, theirs):
    model, seconds = MODELS[name], []
    data = model.data()
    for _ in range(1 + REPEATS):
        start = time.perf_counter()
        fit = pglmm.glmm(model.formula, data, model.family, engine="laplace")
        table = fit.coefficients()
        seconds.append(time.perf_counter() - start)
    if theirs[0]["own"]:
        own = fit.thresholds if model.family.name == "ordinal" else fit.inflation
        table = pd.concat([table, own(errors=True)])
    estimates, errors = (
        np.r_[theirs[0][a], theirs[0][b]] for a, b in [("fixef", "own"), ("se", "own_se")]
    )
    return {
        "Model": name,
        "Estimates, in standard errors": np.abs((table["estimate"] - estimates) / errors).max(),
        "Standard errors, %": 100 * np.abs(table["std_error"] / errors - 1).max(),
        "Log-likelihood": fit.log_lik() - theirs[0]["log_lik"],
        "Seconds": statistics.median(seconds[1:]),
        "R's": statistics.median(each["seconds"] for each in theirs),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs = [fits_by_r() for _ in range(REPEATS)]
    print(markdown(pd.DataFrame(compare(name, [run[name] for run in runs]) for name in MODELS)))
