"""Write the files of format version 2 in this folder: `python tests/storage/saved/make.py`.

They stand for users' files, so after a release do not write them again. Those of version 1 are
from pglmm 0.1.0, and no later one can write them.
"""

import json
from pathlib import Path

import numpy as np

import pglmm

FORMULA = "y ~ x1 * arm + x2 + site + (x1 + site | group)"
OPTIONS = {
    "covar": "independent",
    "tuning_options": pglmm.SelectControl(nlambda=3),
    "optim_options": pglmm.OptimControl(nmc_report=300),
    "seed": 1,
}

if __name__ == "__main__":
    folder, expected = Path(__file__).parent, {}
    data = pglmm.sim_data(n=180, ptot=2, pnonzero=1, nstudies=6, family="gaussian", seed=1)
    data["arm"] = ["a", "b", "c"] * 60
    data["site"] = np.random.default_rng(1).choice(["p", "q", "r"], 180)
    data["y"] += (data["arm"] == "b") * (2 + 2 * data["x1"])
    data = data.round(2)
    for engine in ("mcecm", "laplace"):
        fit = pglmm.glmm_pen(FORMULA, data, "gaussian", engine=engine, **OPTIONS)
        fit.save(folder / f"{engine}-v2.pglmm")
        expected[engine] = {
            "fixef": fit.fixef().to_dict(),
            "variances": fit.variances().tolist(),
            "bic": fit.bic().to_dict(),
            "predictions": fit.predict(data[::40], "response", fixed_only=False).tolist(),
            "terms": fit.selected(terms=True),
            "evidence": {kind: own.dropna().to_dict() for kind, own in fit.evidence().items()},
            "results_all": fit.results_all.to_dict("list"),
        }
    average = pglmm.glmm_average(FORMULA, data, "gaussian", draws=30, chains=2, thin=5, seed=1)
    average.save(folder / "average-v2.pglmm")
    expected["average"] = {
        "fixef": average.fixef().to_dict(),
        "inclusion": average.inclusion().to_dict(),
        "predictions": average.predict(data[::40], "response", fixed_only=False).tolist(),
    }
    known = {"group": (0.5 ** np.abs(np.subtract.outer(range(7), range(7))), range(1, 8))}
    for name, family in [
        ("ordinal", "ordinal"),
        ("inflated", pglmm.ZeroInflated("poisson", "~ x2")),
    ]:
        data = pglmm.sim_data(n=120, ptot=2, pnonzero=0, nstudies=6, family=family, seed=1).round(2)
        fit = pglmm.glmm("y ~ x1 + (1 | group)", data, family, known_cov=known)
        fit.save(folder / f"{name}-v2.pglmm")
        relative = fit.predict({"x1": [1.0], "x2": [1.0], "group": [7]}, "response", False)
        expected[name] = np.ravel(relative).tolist()
    (folder / "expected-v2.json").write_text(json.dumps(expected, indent=1) + "\n")
