"""Check that an installed pglmm has its Stan program, and selects with NUTS."""

import sys
from pathlib import Path

import pglmm

package = Path(pglmm.__file__).resolve().parent
assert package.is_relative_to(Path(sys.prefix).resolve()), f"{package} is not an installed copy"
assert (package / "py.typed").exists()
assert list(package.glob("_stan/*.stan"))

data = pglmm.sim_data(n=1000, ptot=6, pnonzero=2, nstudies=10, seed=1)
options = {"covar": "independent", "optim_options": pglmm.OptimControl(sampler="stan")}
fit = pglmm.glmm_pen("y ~ . + (. | group)", data, seed=1, **options)
print(fit.summary())
assert "NUTS" in str(fit.summary())
assert fit.converged
assert fit.selected() == (["x1", "x2"], ["x1", "x2"])
