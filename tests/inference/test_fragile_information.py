"""Standard errors where the information spans many orders of magnitude."""

import numpy as np
import pandas as pd
import pytest
from support import FAMILIES, likelihood

import pglmm

ENGINES = ["laplace", "mcecm"]


def errors(fit):
    return pd.Series(np.sqrt(np.diag(fit.vcov())), fit.vcov().index)


def table(n, groups):
    rng = np.random.default_rng(3)
    g, x = np.arange(n) % groups, rng.normal(size=n)
    data = pd.DataFrame({"g": g, "x": x, "f": rng.choice(list("abc"), n)})
    return data, 0.5 * x + rng.normal(0, 0.7, groups)[g], rng


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("family", ["logit", "probit", "poisson", "negative_binomial", "survival"])
def test_separation_in_one_level_leaves_the_other_errors(family, level, engine):
    data, eta, rng = table(360, 20)
    options = {"engine": engine, "seed": 1}
    if family == "survival":
        data["t"], data["y"] = rng.exponential(np.exp(-eta)), rng.random(360) < 0.8
    else:
        data["y"] = likelihood(family, 3.0).sample(eta, np.ones(360), rng)
    data["y"] = data["y"] * (data["f"] != level)

    def fit(rows):
        if family == "survival":
            return pglmm.phmm("Surv(t, y) ~ f + x + (1 | g)", rows, **options)
        return pglmm.glmm("y ~ f + x + (1 | g)", rows, FAMILIES[family], **options)

    with pytest.warns(pglmm.DataWarning, match="Separation"):
        ours = errors(fit(data))
    expected = errors(fit(data[data["f"] != level]))
    spared = ["x"] if level == "a" else expected.index
    np.testing.assert_allclose(
        ours[spared], expected[spared], 1e-3 if engine == "laplace" else 0.04
    )
    assert (ours.drop(spared) > 100).all()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("mean", [3e7, 1e11])
def test_huge_negative_binomial_counts_have_the_errors_of_large_ones(mean, engine):
    data, eta, rng = table(300, 20)
    rate = np.exp(eta) * rng.gamma(3, 1 / 3, 300)
    huge, large = (
        pglmm.glmm("y ~ x + (1 | g)", rows, "negative_binomial", engine=engine, seed=1)
        for rows in (data.assign(y=np.rint(each * rate)) for each in (mean, 1e5))
    )
    np.testing.assert_allclose(errors(huge), errors(large), rtol=0.02)
    assert huge.dispersion() == pytest.approx(large.dispersion(), rel=0.02)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("mean", [3e7, 1e11])
def test_huge_poisson_counts_have_the_errors_of_known_group_effects(mean, engine):
    data, eta, rng = table(300, 20)
    data["y"] = rng.poisson(mean * np.exp(eta))
    fit = pglmm.glmm("y ~ x + (1 | g)", data, "poisson", engine=engine, seed=1)
    centres = (data.x * data.y).groupby(data.g).sum() / data.y.groupby(data.g).sum()
    within = data.y @ (data.x - centres[data.g].to_numpy()) ** 2
    effects = (eta - 0.5 * data.x)[:20]
    np.testing.assert_allclose(errors(fit), [np.std(effects) / 20**0.5, within**-0.5], rtol=0.02)
