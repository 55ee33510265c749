import os
import signal
import warnings

import dask
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from joblib.externals.loky import get_reusable_executor

import pglmm
from pglmm._resampling import workers

DATA = pglmm.sim_data(n=120, ptot=2, pnonzero=1, nstudies=4, family="gaussian", seed=1)
DATA["flat"] = 1.0
DATA["y"] += np.repeat([-2, 0, 1, 2], 30)
BY_CHANCE = {"optim_options": pglmm.OptimControl(nmc_report=400, m=100, conv_em=0.05)}


def validate(fitter=pglmm.glmm, **options):
    """By MCECM, so the scores depend on each fit's seed. Every fit warns of the flat column."""
    with pytest.warns(pglmm.DataWarning, match="In 4 folds: Dropped as constant") as caught:
        table = pglmm.cross_validate(
            fitter, "I(y > 0) ~ . + (1 | group)", DATA, **{"seed": 1} | BY_CHANCE | options
        )
    assert sum(each.category is pglmm.DataWarning for each in caught) == 1
    return table


def stability(fitter=pglmm.glmm_lasso, **options):
    return pglmm.stability_selection(
        fitter, "y ~ x1 + x2 + (1 | group)", DATA, family="gaussian", nlambda=5, n_resamples=6,
        seed=1, **options,
    )  # fmt: skip


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
    assert table.attrs == expected.attrs


def dying_once(fitter, marker):
    """A fitter whose first call kills its process, which must be a worker."""
    parent = os.getpid()

    def dying(*arguments, **options):
        assert os.getpid() != parent
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return fitter(*arguments, **options)
        os.kill(os.getpid(), signal.SIGKILL)

    return dying


def fatal_at(fatal):
    parent = os.getpid()

    def task(i):
        assert os.getpid() != parent
        return os.kill(os.getpid(), signal.SIGKILL) if i == fatal else i * i

    return task


@pytest.fixture(scope="module")
def cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # Give a task up at its first death, and never give up a worker that is slow to restart.
    limits = {"scheduler.allowed-failures": 0, "deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set({f"distributed.{name}": value for name, value in limits.items()}),
        LocalCluster(
            n_workers=2, threads_per_worker=2, scheduler_kwargs={"dashboard": False}, **settings
        ) as own,
        Client(own) as client,
    ):
        yield client
        client.wait_for_workers(2, timeout=120)  # so as not to close one as it restarts


@pytest.fixture(scope="module")
def serial():
    return validate(), stability()


def test_the_seed_decides_the_fits_and_the_folds(serial):
    assert (serial[0]["deviance"] != validate(seed=2)["deviance"]).all()
    first, second = (
        pglmm.cross_validate(
            pglmm.glmm, "y ~ x1 + (1 | group)", DATA, family="gaussian", engine="laplace",
            by_group=False, folds=2, seed=seed,
        )
        for seed in (1, 2)
    )  # fmt: skip
    assert (first["deviance"] != second["deviance"]).all()


def test_threads_give_the_same_result_and_keep_their_warnings_apart(serial):
    before = list(warnings.filters), warnings.showwarning
    with joblib.parallel_config(backend="threading"):
        assert_same(validate(n_jobs=3), serial[0])
    assert (warnings.filters, warnings.showwarning) == before


def test_processes_give_the_same_result_though_one_is_killed(serial, tmp_path):
    try:
        assert_same(validate(dying_once(pglmm.glmm, tmp_path / "died"), n_jobs=2), serial[0])
        assert (tmp_path / "died").exists()
        assert_same(stability(n_jobs=2), serial[1])
    finally:
        get_reusable_executor().shutdown()


def test_a_dask_cluster_gives_the_same_result_though_a_worker_is_killed(cluster, serial, tmp_path):
    with joblib.parallel_config(backend="dask"):
        assert_same(validate(dying_once(pglmm.glmm, tmp_path / "died")), serial[0])
        assert_same(stability(), serial[1])
    assert (tmp_path / "died").exists()


def test_a_task_that_kills_every_dask_worker_loses_no_other(cluster):
    cluster.wait_for_workers(2, timeout=120)
    with joblib.parallel_config(backend="dask", wait_for_workers_timeout=0.01):
        assert dict(workers.results(fatal_at(1), 3, None)) == {0: 0, 1: None, 2: 4}


def test_only_a_task_that_dies_alone_is_given_up(monkeypatch):
    def one_round(task, tasks, *_):
        return [] if 2 in tasks else [(i, task(i)) for i in tasks]

    monkeypatch.setattr(workers, "_one_round", one_round)
    assert dict(workers.results(str, 4, 2)) == {0: "0", 1: "1", 2: None, 3: "3"}


def test_workers_that_always_die_end_the_run(monkeypatch):
    monkeypatch.setattr(workers, "_one_round", lambda *_: [])
    with pytest.raises(RuntimeError, match="workers die before any fit"):
        list(workers.results(str, 100, 2))
