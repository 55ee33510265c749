"""The simulated data of the GLMMLasso and LMMLasso papers."""

from dataclasses import dataclass

import numpy as np
from scipy import signal, special


@dataclass(frozen=True)
class Design:
    """Column 0 is the intercept. The first columns have random effects with these variances."""

    family: str
    groups: int
    rows_per_group: int
    p: int
    beta: tuple[float, ...]
    variances: tuple[float, ...]
    residual_variance: float = 0.0
    covar: str | None = None
    fitted_effects: int | None = None  # if not the true number

    @property
    def truth(self):
        return np.pad(self.beta, (0, self.p - len(self.beta)))

    def formula(self, fixed="x1 + x2 + x3 + x4 + noise"):
        slopes = [f"x{j}" for j in range(1, self.fitted_effects or len(self.variances))]
        return f"y ~ {fixed} + ({' + '.join(['1', *slopes])} || group)"

    def effects(self, rng):
        return rng.normal(size=(self.groups, len(self.variances))) * np.sqrt(self.variances)

    def sample(self, rng, effects=None, rows_per_group=None):
        effects = self.effects(rng) if effects is None else effects
        group = np.repeat(np.arange(self.groups), rows_per_group or self.rows_per_group)
        shocks = rng.normal(size=(len(group), self.p - 1))
        shocks[:, 1:] *= np.sqrt(1 - 0.2**2)
        covariates = signal.lfilter([1], [1, -0.2], shocks)  # correlation 0.2 ** |j - k|
        X = np.column_stack([np.ones(len(group)), covariates])
        eta = X @ self.truth + (X[:, : effects.shape[1]] * effects[group]).sum(axis=1)
        if self.family == "binomial":
            y = rng.binomial(1, special.expit(eta))
        elif self.family == "poisson":
            y = rng.poisson(np.exp(eta))
        else:
            y = rng.normal(eta, np.sqrt(self.residual_variance))
        named = {f"x{j}": X[:, j] for j in range(1, 5)}
        return {"y": y, **named, "noise": X[:, 5:], "group": group}


_LOGISTIC, _POISSON = (0.1, 1, -1, 1, -1), (0.05, 0.5, -0.5, 0.5, -0.5)
_GAUSSIAN, _PREDICTION = (1, 2, 4, 3, 3), (1, 1.5, 1.2, 1, 2)

DESIGNS = {
    "logistic H1": Design("binomial", 40, 10, 500, _LOGISTIC, (1, 1)),
    "logistic H2": Design("binomial", 50, 10, 1500, _LOGISTIC, (1, 1)),
    "Poisson H1": Design("poisson", 40, 10, 500, _POISSON, (1,)),
    "Poisson H2": Design("poisson", 40, 10, 1000, _POISSON, (1,)),
    "Poisson H3": Design("poisson", 30, 10, 500, (2, *_POISSON[1:]), (0.25,)),
    "Gaussian H1": Design("gaussian", 25, 6, 300, _GAUSSIAN, (0.56,) * 2, 0.25, "identity"),
    "Gaussian H2": Design("gaussian", 30, 6, 500, _GAUSSIAN, (0.56,), 0.25, "identity"),
    "Gaussian H3": Design("gaussian", 30, 6, 1000, _GAUSSIAN, (0.56,) * 3, 0.25, "identity"),
    "Gaussian H4": Design("gaussian", 25, 6, 300, _GAUSSIAN, (3, 3, 2), 0.25, fitted_effects=4),
} | {
    f"prediction P{i} {variance:g}": Design(
        "gaussian", 25, 6, p, _PREDICTION, (variance,) * 3, 1.0, "identity"
    )
    for i, p in enumerate([10, 100, 500], 1)
    for variance in (0, 0.25, 1, 2)
}
