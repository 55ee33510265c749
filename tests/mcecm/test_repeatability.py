"""A seed fixes a fit to the last bit."""

import numpy as np
import pytest

import pglmm
from pglmm import _threads
from pglmm._mcecm import sweep

DATA = pglmm.sim_data(n=240, ptot=3, pnonzero=1, nstudies=6, seed=1)


def numbers(seed, sampler="stan"):
    fit = pglmm.glmm_pen(
        "y ~ . + (x1 + x2 | group)",
        DATA,
        tuning_options=pglmm.SelectControl(nlambda=3),
        optim_options=pglmm.OptimControl(sampler=sampler),
        seed=seed,
    )
    table = fit.results_all[["log_lik", "BICq"]]
    parts = [fit.fixef(), fit.sigma(), fit.ranef(), table, fit._estimate.draws.effects]
    return b"".join(np.asarray(part).tobytes() for part in parts)


@pytest.mark.parametrize("sampler", ["stan", "random_walk", "independence"])
def test_a_seed_repeats_a_selection_on_any_number_of_threads(monkeypatch, sampler):
    # Have even this small problem cut into many pieces, and spread over the threads.
    monkeypatch.setattr(sweep, "_PARALLEL_ENTRIES", 0)
    monkeypatch.setattr(sweep, "_BATCH_ENTRIES", 4096)
    monkeypatch.setattr(_threads, "_PARALLEL_WORK", 20_000)
    results = set()
    for threads in (1, 4):
        monkeypatch.setattr(_threads, "_allowed_threads", lambda threads=threads: threads)
        results.add(numbers(1, sampler))
    assert len(results) == 1


def test_a_generator_acts_as_its_seed_and_another_seed_differs():
    assert numbers(np.random.default_rng(1)) == numbers(1) != numbers(2)


def test_a_fit_leaves_numpys_global_generator_alone():
    before = np.random.get_state()  # noqa: NPY002
    numbers(1)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
