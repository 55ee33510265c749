"""The CmdStan back end. Most of these tests need a real CmdStan, and some compile."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import cmdstanpy
import numpy as np
import pytest
from support import FAMILIES, likelihood

from pglmm._errors import InputError
from pglmm._mcecm.samplers import cmdstan_backend
from pglmm._mcecm.samplers.base import CHAINS
from pglmm._mcecm.samplers.cmdstan_backend import CmdStanBackend
from pglmm._mcecm.samplers.nuts import STATISTICS, NutsSampler, Run, stan_data
from pglmm._mcecm.whitening import Whitened
from pglmm._model.covariance import Block, Covariance
from pglmm._model.groups import Groups
from pglmm._model.likelihoods import LIKELIHOODS
from pglmm._model.problem import Problem, RandomTerm
from pglmm._solvers.modes import find_mode

GROUPS = 3
needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="reads processes from /proc")

# What a fresh interpreter runs before a test's own lines.
PRELUDE = f"""
import logging, os, runpy, sys
sys.path.append({str(Path(__file__).parents[1])!r})
from pglmm._mcecm.samplers.cmdstan_backend import CmdStanBackend
short_run = runpy.run_path({__file__!r})["short_run"]
"""


def posterior(family="binomial", link="logit", rows=5):
    """Groups of `rows` rows each, with a correlated random intercept and slope."""
    rng, n = np.random.default_rng(1), GROUPS * rows
    name = next(k for k, each in FAMILIES.items() if (each.name, each.link) == (family, link))
    codes = rng.permutation(np.arange(n) % GROUPS)
    Z, ones = np.column_stack([np.ones(n), rng.normal(size=n)]), np.ones(n)
    y = likelihood(name).sample((Z * rng.normal(size=(GROUPS, 2))[codes]).sum(axis=1), ones, rng)
    term = RandomTerm(Z, Groups(codes, GROUPS), Covariance([Block("unstructured", 2)]))
    own = LIKELIHOODS[family, link].for_data(y, ones)
    problem = Problem(own, y, ones, ones, np.zeros(n), Z, (term,), n)
    theta = np.array([-0.3, 0.2, 1.5, 0.4, 1.0, *own.start + np.log(2.0)])
    return Whitened.at_mode(problem, theta, find_mode(problem, theta))


def short_run(**changes):
    data = stan_data(posterior(), np.arange(GROUPS))
    return replace(Run(data, np.zeros((CHAINS, GROUPS, 2)), 7, 10, 20, 0.5, None), **changes)


@pytest.fixture(scope="module")
def backend(cmdstan):
    return CmdStanBackend()


@pytest.fixture
def scratch(tmp_path):
    """The working and the temporary folder of the interpreters that a test starts."""
    (tmp_path / "scratch").mkdir()
    return tmp_path / "scratch"


@contextmanager
def python(code, cache, scratch):
    with subprocess.Popen(
        [sys.executable, "-c", PRELUDE + code],
        cwd=scratch,
        env=os.environ | {"PGLMM_CACHE_DIR": str(cache), "TMPDIR": str(scratch)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:  # an interrupt also stops its compiler or its chains
                os.killpg(process.pid, signal.SIGINT)


def commands_using(folder):
    """The running command lines that name something in the folder."""
    lines = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            lines.append(path.read_text(errors="replace"))
    return [line for line in lines if f"{folder}{os.sep}" in line]


def wait_for_command(word, folder, process):
    deadline = time.monotonic() + 120
    while not any(word in line for line in commands_using(folder)):
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.05)


def cached_files(cache):
    return [path for path in cache.iterdir() if path.suffix != ".lock"]


@pytest.mark.parametrize("named", [False, True])
def test_without_cmdstan_the_error_says_how_to_install_it(named, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE", "PGLMM_CACHE_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "nowhere") if named else "")
    with pytest.raises(InputError, match=r"python -m cmdstanpy\.install_cmdstan") as caught:
        CmdStanBackend()
    assert ("nowhere" in str(caught.value)) == named
    assert not list(tmp_path.iterdir())


@pytest.fixture
def hollow_cmdstan(tmp_path, monkeypatch):
    """Enough of a CmdStan 2.35 to be found, and not enough to compile."""
    (tmp_path / "bin").mkdir()
    for name in ("stanc", "stanc.exe"):
        (tmp_path / "bin" / name).touch()
    (tmp_path / "makefile").write_text("CMDSTAN_VERSION := 2.35.0\n")
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    monkeypatch.setenv("PGLMM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cmdstanpy, "__version__", "1.3.0")
    return tmp_path


def test_a_cmdstan_too_old_for_cmdstanpy_is_explained(hollow_cmdstan, monkeypatch):
    monkeypatch.setattr(cmdstanpy, "__version__", "2.0.0")
    with pytest.raises(InputError, match=r"2\.37 or later.*holds 2\.35.*cmdstanpy<2"):
        CmdStanBackend()


def test_a_failed_compile_is_explained_and_not_cached(hollow_cmdstan):
    with pytest.raises(InputError, match=r"(?s)could not compile.*install_cmdstan.*make"):
        CmdStanBackend()
    assert not cached_files(hollow_cmdstan / "cache")


def test_an_unusable_cache_folder_is_explained(hollow_cmdstan):
    (hollow_cmdstan / "cache").touch()
    with pytest.raises(InputError, match="PGLMM_CACHE_DIR"):
        CmdStanBackend()


@pytest.mark.parametrize(
    ("family", "link", "rows", "form"),
    [
        ("binomial", "logit", 5, 0),
        ("binomial", "probit", 5, 0),
        ("binomial", "cloglog", 5, 0),
        ("poisson", "log", 40, 1),
        ("negative_binomial", "log", 40, 1),
        ("binomial", "logit", 40, 2),
        ("ordinal", "probit", 5, 0),
        ("beta", "logit", 40, 1),
        ("zero_inflated_negative_binomial", "log", 40, 1),
    ],
)
def test_moments_agree_with_quadrature(backend, family, link, rows, form):
    target = posterior(family, link, rows)
    assert stan_data(target, np.arange(GROUPS))["form"] == form

    def powers(u):
        return np.concatenate([u, u**2, u[:, :1] * u[:, 1:]], axis=1)

    axis = np.linspace(-9, 9, 91)
    grid = np.tile(np.reshape(np.meshgrid(axis, axis), (2, -1)), (GROUPS, 1, 1))
    energies = target.energies(grid)
    density = np.exp(energies.min(axis=1, keepdims=True) - energies)
    exact = np.einsum("kpm,km->kp", powers(grid), density / density.sum(axis=1, keepdims=True))

    chains = NutsSampler(backend, 50).draw(target, 10_000, np.random.default_rng(2))
    batch_means = powers(chains.u).reshape(*exact.shape, 50, -1).mean(axis=3)
    error = batch_means.std(axis=2, ddof=1) / np.sqrt(50)
    assert error.max() < 0.04
    assert (np.abs(batch_means.mean(axis=2) - exact) < 4.5 * error).all()
    # Stan's density is the package's own, up to a constant and the rounding of the text files.
    assert np.ptp(chains.statistics["lp"].ravel() + target.energies(chains.u).sum(axis=0)) < 1e-7


def test_the_same_seed_repeats_on_any_number_of_threads(backend, monkeypatch):
    first = backend.run(short_run())[0]
    monkeypatch.setattr(cmdstan_backend, "thread_count", lambda: 2)
    environment = dict(os.environ)
    with ThreadPoolExecutor(2) as pool:
        again, other = pool.map(backend.run, [short_run(), short_run(seed=8)])
    np.testing.assert_array_equal(again[0], first)
    assert not np.allclose(other[0], first)
    assert not np.allclose(first[0], first[1])
    assert dict(os.environ) == environment


@pytest.mark.parametrize("acceptance", [None, 0.9])
def test_without_warmup_chains_start_at_their_inits(backend, acceptance):
    inits = np.random.default_rng(3).uniform(-1, 1, (CHAINS, GROUPS, 2))
    run = short_run(inits=inits, warmup=0, length=1, step_size=1e-7, target_acceptance=acceptance)
    u, statistics = backend.run(run)
    np.testing.assert_allclose(u, inits[:, None], atol=1e-3)
    assert {name: each.shape for name, each in statistics.items()} == dict.fromkeys(
        STATISTICS, (CHAINS, 1)
    )


def test_the_step_size_adapts_only_on_request(backend):
    def step_sizes(acceptance):
        return backend.run(short_run(warmup=200, target_acceptance=acceptance))[1]["stepsize__"]

    assert (step_sizes(None) == 0.5).all()
    assert step_sizes(0.98).max() < step_sizes(0.6).min()


def test_a_run_leaves_no_files_output_or_changed_state(backend, scratch):
    code = """
def state():
    logger = logging.getLogger("cmdstanpy")
    files = sorted(os.walk("."))
    return dict(os.environ), os.getcwd(), logger.level, logger.disabled, logger.handlers[:], files
before = state()
CmdStanBackend().run(short_run())
CmdStanBackend().run(short_run(step_size=50.0))  # diverges, which cmdstanpy would report
assert state() == before
"""
    with python(code, backend.executable.parent, scratch) as process:
        assert (process.communicate(timeout=120)[0], process.returncode) == ("", 0)
    assert not list(scratch.iterdir())


@needs_proc
def test_ctrl_c_while_sampling_leaves_no_files_or_processes(backend, scratch):
    code = "CmdStanBackend().run(short_run(warmup=10**8))"
    with python(code, backend.executable.parent, scratch) as process:
        wait_for_command("method=sample", scratch, process)
        assert len(commands_using(scratch)) == 1  # outside a fit, one thread is allowed
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate(timeout=30)[0].endswith("KeyboardInterrupt\n")
    assert not commands_using(scratch)
    assert not list(scratch.iterdir())


@needs_proc
def test_ctrl_c_while_compiling_leaves_no_files_or_processes(cmdstan, scratch, tmp_path):
    with python("CmdStanBackend()", tmp_path / "cache", scratch) as process:
        wait_for_command("random_effects.o", scratch, process)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=30)[0].endswith("KeyboardInterrupt\n")
    assert not commands_using(scratch)
    assert not list(scratch.iterdir())
    assert not cached_files(tmp_path / "cache")


def test_processes_and_threads_on_an_empty_cache_compile_once(cmdstan, scratch, tmp_path):
    code = """
from concurrent.futures import ThreadPoolExecutor
def use(_):
    backend = CmdStanBackend()
    return backend.executable.stat().st_mtime_ns, float(backend.run(short_run())[0].sum())
with ThreadPoolExecutor(2) as pool:
    print(*pool.map(use, range(2)), sep="\\n")
"""
    cache = tmp_path / "a new" / "cache"  # make cannot take a space
    with python(code, cache, scratch) as first, python(code, cache, scratch) as second:
        output = "".join(each.communicate(timeout=900)[0] for each in (first, second))
    assert (first.returncode, second.returncode) == (0, 0), output
    assert output.splitlines() == 4 * output.splitlines()[:1]
    assert len(cached_files(cache)) == 1
    assert not list(scratch.iterdir())
