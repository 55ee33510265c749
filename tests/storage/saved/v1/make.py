"""How the files in this folder were written, by pglmm 0.1.0. No later version can write them.

Most have an input that 0.1.0 read wrongly, and must still give the fit that was saved.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pglmm


def table():
    rng, n = np.random.default_rng(1), 120
    data = pd.DataFrame({"g": np.arange(n) % 10, "x": rng.normal(size=n), "T": rng.normal(size=n)})
    data["treated"], data["f"] = rng.random(n) < 0.5, rng.choice(list("abc"), n)
    eta = 0.8 * data.x + data.treated + rng.normal(size=10)[data.g]
    data["y"], data["time"] = eta + rng.normal(size=n), 0.01 + rng.exponential(np.exp(-eta / 2))
    data["event"] = np.where(rng.random(n) < 0.7, "yes", "no")
    data["outcome"] = data.event.map({"yes": "died", "no": "survived"})
    data["visit"] = np.minimum(np.ceil(2 * data.time), 4)
    data["dose"], data["w"] = np.maximum(data["T"], 0), 1.0 * (data.g < 6)
    data["ill"] = 1 * (data.y > 0.5) * (data.f != "c")
    return data.round(3)


def fits(data):
    def gaussian(formula, fitter=pglmm.glmm, **options):
        return fitter(formula, data, "gaussian", **options)

    def survival(formula):
        return pglmm.phmm(formula, data, engine="laplace")

    laplace = {"engine": "laplace"}
    return {
        "text-event": survival("Surv(time, outcome) ~ x + (1 | g)"),
        "yes-event": survival("Surv(time, event) ~ x + (1 | g)"),
        "tied-times": survival("Surv(visit, event) ~ x + (1 | g)"),
        "nested-boolean": gaussian("y ~ treated / x + (1 | g)", **laplace),
        "boolean-slope": gaussian("y ~ x + (0 + treated | g)", **laplace),
        "plain-boolean": gaussian("y ~ treated * x + I(x > 0) + T + (treated | g)", **laplace),
        "zero-weights": gaussian("y ~ x + (1 | g)", weights="w", **laplace),
        "tied-knots": gaussian("y ~ bs(dose, df=5) + (1 | g)", **laplace),
        "separation": pglmm.glmm("ill ~ f + x + (1 | g)", data, **laplace),
        "group-lasso": gaussian(
            "y ~ x * f + T + (1 | g)", pglmm.glmm_lasso, group_factors=True, nlambda=8
        ),
        "third-stage": gaussian(
            "y ~ x + f + T + (x + T | g)", pglmm.glmm_pen, hierarchy=True,
            tuning_options=pglmm.SelectControl(nlambda=3), **laplace,
        ),
    }  # fmt: skip


def values(fit, data):
    return {
        "fixef": fit.fixef().to_dict(),
        "variances": fit.variances().tolist(),
        "groups": fit.ngrps(),
        "criteria": fit.bic().to_dict(),
        "predictions": fit.predict(data[::11], fixed_only=False).tolist(),
        "residuals": fit.residuals()[::11].tolist(),
    }


if __name__ == "__main__":
    assert pglmm.__version__ == "0.1.0"
    warnings.simplefilter("ignore")
    folder, data, expected = Path(__file__).parent, table(), {}
    for name, fit in fits(data).items():
        fit.save(folder / f"{name}.pglmm")
        expected[name] = values(fit, data)
    lines = (f" {json.dumps(name)}: {json.dumps(each)}" for name, each in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
