"""Write the files in this folder: `python tests/results/saved/make.py`.

They stand for users' files of format version 1. After a release, do not write them again.
"""

import json
from pathlib import Path

import pglmm

FORMULA = "y ~ poly(x1, 2) + scale(x2) + arm + (x2 | group)"
OPTIONS = {
    "covar": "independent",
    "tuning_options": pglmm.SelectControl(nlambda=3),
    "optim_options": pglmm.OptimControl(nmc_start=100, nmc_max=100, nmc_report=300),
    "seed": 1,
}

if __name__ == "__main__":
    folder = Path(__file__).parent
    data = pglmm.sim_data(n=240, ptot=2, pnonzero=2, nstudies=6, seed=1).round(2)
    data["arm"] = ["a", "b", "c"] * 80
    (folder / "posterior-v1.pglmm").unlink(missing_ok=True)
    fit = pglmm.glmm_pen(FORMULA, data, bicq_posterior=folder / "posterior-v1.pglmm", **OPTIONS)
    fit.save(folder / "fit-v1.pglmm")
    expected = {
        "formula": FORMULA,
        "fixef": fit.fixef().to_dict(),
        "variances": fit.variances().tolist(),
        "bic": fit.bic().to_dict(),
        "predictions": fit.predict(data[::40], "response", fixed_only=False).tolist(),
    }
    (folder / "expected-v1.json").write_text(json.dumps(expected, indent=1) + "\n")
