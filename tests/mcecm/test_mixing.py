import numpy as np
import pytest
from scipy import signal

from pglmm._mcecm.engine import Draws
from pglmm._mcecm.mixing import mixing_problem, split_diagnostics


@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.8])
def test_the_effective_size_of_an_autoregression_is_the_known_one(rho):
    chains = signal.lfilter([1], [1, -rho], np.random.default_rng(1).normal(size=(20, 2, 5000)))
    r_hat, size = split_diagnostics(chains)
    assert size.mean() == pytest.approx(10_000 * (1 - rho) / (1 + rho), rel=0.06)
    assert r_hat.max() < 1.01


def test_only_chains_that_disagree_or_diverge_are_reported():
    columns, effects = np.arange(2), np.random.default_rng(1).normal(size=(50, 2, 1000))
    assert mixing_problem(Draws(columns, effects, {"diverging": np.zeros((2, 500))})) is None
    diverging = {"diverging": np.eye(2, 500)}
    assert "2 divergent" in mixing_problem(Draws(columns, effects, diverging))
    effects[17, 1, 500:] += 1.5
    assert "mixed poorly" in mixing_problem(Draws(columns, effects, {}))
