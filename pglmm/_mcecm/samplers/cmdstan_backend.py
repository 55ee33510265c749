"""NUTS in CmdStan's processes, through cmdstanpy. No other file imports it."""

import hashlib
import logging
import os
import platform
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import cmdstanpy
import numpy as np
import orjson
import platformdirs
from cmdstanpy.utils import get_logger
from filelock import FileLock

from pglmm._errors import InputError
from pglmm._mcecm.samplers.base import CHAINS
from pglmm._mcecm.samplers.nuts import MAX_TREE_DEPTH, STATISTICS, Run, StanData, program_path
from pglmm._threads import thread_count
from pglmm._types import Array

_SIGNIFICANT_FIGURES = 12  # Stan's 6 would blur lp__ and energy__, which are large sums
_SUFFIX = ".exe" if sys.platform == "win32" else ""
# PATH on Windows only; the last by importing polars, with which it reads draws if it can.
_VARIABLES_THAT_CMDSTANPY_SETS = ("CMDSTAN", "PATH", "STAN_NUM_THREADS", "_RJEM_MALLOC_CONF")
_COMPILE = "import sys, cmdstanpy; cmdstanpy.compile_stan_file(sys.argv[1])"
_SECONDS_TO_STOP = 2.0

_HOW_TO_INSTALL = (
    "Install it with `python -m cmdstanpy.install_cmdstan` (which needs make and a C++ compiler) "
    "or `conda install -c conda-forge cmdstan`, or set the environment variable CMDSTAN to the "
    'folder of an installation. stan_backend="stanli" needs no CmdStan.'
)


class CmdStanBackend:
    """Compiles the Stan program on first use, and then starts one process for each chain."""

    batch_scale = 2  # a call costs tens of milliseconds; beyond 2, longer trajectories cost more

    def __init__(self) -> None:
        self.executable = _cached_executable(find_cmdstan())

    def run(self, run: Run) -> tuple[Array, dict[str, Array]]:
        with _without_side_effects(), TemporaryDirectory(prefix="pglmm-") as name:
            folder = Path(name)
            _write_json(folder / "data.json", run.data)
            model = cmdstanpy.CmdStanModel(exe_file=self.executable)
            # cmdstanpy's own pool carries on after Ctrl-C, and even starts the chains that are
            # waiting. This one drops those, and outlasts the processes that use the folder.
            pool = ThreadPoolExecutor(min(CHAINS, thread_count()))
            try:
                chains = list(pool.map(partial(_sample, model, run, folder), range(CHAINS)))
            finally:
                pool.shutdown(cancel_futures=True)
        columns = {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
        return columns.pop("u"), columns


def _sample(model: cmdstanpy.CmdStanModel, run: Run, folder: Path, chain: int) -> dict[str, Array]:
    """One chain: u as (length, K, r), and each of `STATISTICS` as (length,)."""
    inits = folder / f"inits-{chain}.json"
    _write_json(inits, {"u": run.inits[chain]})
    adapt = run.target_acceptance is not None and run.warmup > 0
    fit = model.sample(
        data=str(folder / "data.json"),
        inits=str(inits),
        output_dir=folder / f"chain-{chain}",
        chains=1,
        chain_ids=[chain + 1],  # Stan gives each id its own stream of the seed
        seed=run.seed,
        iter_warmup=run.warmup,
        iter_sampling=run.length,
        metric="unit_e",
        max_treedepth=MAX_TREE_DEPTH,
        step_size=float(run.step_size),
        adapt_engaged=adapt,
        adapt_delta=run.target_acceptance if adapt else None,
        sig_figs=_SIGNIFICANT_FIGURES,
        show_progress=False,
    )
    statistics = fit.method_variables()
    return {"u": fit.stan_variable("u")} | {name: statistics[name][:, 0] for name in STATISTICS}


def _write_json(path: Path, values: StanData) -> None:
    """cmdstanpy's own encoder is slow, and writes to a folder that lasts until Python exits."""
    option = orjson.OPT_SERIALIZE_NUMPY
    path.write_bytes(orjson.dumps(values, option=option, default=np.ascontiguousarray))


def find_cmdstan() -> Path:
    """The folder of a CmdStan that the installed cmdstanpy can drive. Raises `InputError`."""
    with _without_side_effects():
        try:
            home = Path(cmdstanpy.cmdstan_path()).resolve()
            version = cmdstanpy.cmdstan_version()
        except (ValueError, OSError) as error:
            chosen = os.getenv("CMDSTAN")
            where = f"there is none in {chosen!r}" if chosen else "none was found"
            raise InputError(
                f'stan_backend="cmdstanpy" needs CmdStan, and {where}. {_HOW_TO_INSTALL}'
            ) from error
    if version is not None and version < (2, 37) and not cmdstanpy.__version__.startswith("1."):
        raise InputError(
            f"cmdstanpy {cmdstanpy.__version__} needs CmdStan 2.37 or later, and {str(home)!r} "
            f"holds {version[0]}.{version[1]}. Either keep that CmdStan and run "
            f'`pip install "cmdstanpy<2"`, or get a newer one. {_HOW_TO_INSTALL}'
        )
    return home


def _cached_executable(home: Path) -> Path:
    """The compiled program. It gets its name only once it is whole."""
    program = program_path().read_bytes()
    # The makefile states CmdStan's version, and unlike machines can share a home folder.
    parts = (program, (home / "makefile").read_bytes(), bytes(home), platform.machine().encode())
    key = hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]
    chosen = os.getenv("PGLMM_CACHE_DIR") or platformdirs.user_cache_dir("pglmm", appauthor=False)
    cache = Path(chosen).expanduser().resolve()
    executable = cache / f"random_effects-{key}{_SUFFIX}"
    try:
        if not executable.exists():
            cache.mkdir(parents=True, exist_ok=True)
            with FileLock(executable.with_suffix(".lock")):
                if not executable.exists():
                    _build(program, home, executable)
    except OSError as error:
        raise InputError(
            f"The Stan program could not be compiled into {str(cache)!r}: {error}. Set the "
            "environment variable PGLMM_CACHE_DIR to use another folder."
        ) from error
    return executable


def _build(program: bytes, home: Path, executable: Path) -> None:
    unfinished = executable.with_suffix(".part")
    with TemporaryDirectory(prefix="pglmm-") as name:
        source = Path(name) / "random_effects.stan"
        source.write_bytes(program)
        _compile(source, home)
        try:
            shutil.copy(source.with_suffix(_SUFFIX), unfinished)
            unfinished.replace(executable)
        finally:
            unfinished.unlink(missing_ok=True)


def _compile(source: Path, home: Path) -> None:
    """In another process, since cmdstanpy changes the working folder and cannot stop make."""
    temporary = dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(source.parent))
    with subprocess.Popen(
        [sys.executable, "-c", _COMPILE, str(source)],
        cwd=source.parent,
        env=os.environ | temporary | {"CMDSTAN": str(home)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,
    ) as process:
        try:
            output = process.communicate()[0]
        except BaseException:
            _stop_with_descendants(process)
            raise
    if process.returncode != 0:
        ending = "\n".join(output.strip().splitlines()[-15:])
        raise InputError(
            f"The CmdStan in {str(home)!r} could not compile the Stan program, so it may be "
            f"incomplete or too old. {_HOW_TO_INSTALL} The output ended:\n{ending}"
        )


def _stop_with_descendants(process: subprocess.Popen[str]) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
        return
    deadline = time.monotonic() + _SECONDS_TO_STOP
    with suppress(ProcessLookupError, PermissionError):  # the group is gone
        # Gently at first, so that make deletes what it has half written in CmdStan's folder.
        os.killpg(process.pid, signal.SIGTERM)
        while time.monotonic() < deadline:
            time.sleep(0.02)
            process.poll()
            os.killpg(process.pid, 0)
        os.killpg(process.pid, signal.SIGKILL)


class _Shared:
    """Logger and environment are process-wide, so the last concurrent user restores them."""

    lock = threading.Lock()
    users = 0
    undo = ExitStack()


@contextmanager
def _without_side_effects() -> Iterator[None]:
    """Keep cmdstanpy quiet, and take back what it does to its logger and to the environment."""
    with _Shared.lock:
        if _Shared.users == 0:
            _silence_logger(_Shared.undo)
            for name in _VARIABLES_THAT_CMDSTANPY_SETS:
                _Shared.undo.callback(_restore_variable, name, os.getenv(name))
        _Shared.users += 1
    try:
        yield
    finally:
        with _Shared.lock:
            _Shared.users -= 1
            if _Shared.users == 0:
                _Shared.undo.close()


def _silence_logger(undo: ExitStack) -> None:
    logger, handler = logging.getLogger("cmdstanpy"), logging.NullHandler()
    undo.callback(setattr, logger, "disabled", logger.disabled)
    logger.disabled = True
    # At its first message cmdstanpy configures the logger, unless that has a handler. Leave that
    # moment to the user's own first call.
    logger.addHandler(handler)
    undo.callback(logger.removeHandler, handler)
    if get_logger.cache_info().currsize == 0:
        undo.callback(get_logger.cache_clear)


def _restore_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value
