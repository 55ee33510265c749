"""Run numbered tasks through joblib, and outlive the death of a worker."""

import numbers
import sys
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, Future
from typing import TYPE_CHECKING, TypeVar

from pglmm._errors import InputError

if TYPE_CHECKING:
    from joblib._dask import DaskDistributedBackend

T = TypeVar("T")

_HOPELESS = 3  # tasks lost before any has ended


def check_jobs(n_jobs: object) -> None:
    whole = isinstance(n_jobs, numbers.Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not whole or n_jobs == 0):
        raise InputError(
            f"n_jobs must be a number of processes, -1 for all cores, or None, not {n_jobs!r}."
        )


def results(
    task: Callable[[int], T], count: int, n_jobs: int | None
) -> Generator[tuple[int, T | None], None, None]:
    """Yield (i, task(i)) as each ends, or (i, None) if that task kills every worker that gets it.

    A death takes innocent tasks with it, so all that is unfinished runs again. Where that gets no
    further, the first task runs alone, which shows whether it is the cause.
    """
    pending, lost, strikes = dict.fromkeys(range(count)), 0, 0
    tries = 1 if _on_dask() else 2  # Dask's scheduler has already tried several times
    stalled = again = False
    while pending:
        before, first = len(pending), next(iter(pending))
        tasks = [first] if stalled else list(pending)
        for i, value in _one_round(task, tasks, n_jobs, again):
            del pending[i]
            yield i, value
        stalled, again = len(pending) == before, True
        strikes = strikes + 1 if stalled and len(tasks) == 1 else 0
        if strikes == tries:
            del pending[first]
            stalled, strikes, lost = False, 0, lost + 1
            if lost == count - len(pending) == _HOPELESS:
                raise RuntimeError(
                    "The workers die before any fit ends. They may be short of memory: try fewer, "
                    "or n_jobs=1 to see the cause."
                )
            yield first, None


def _on_dask() -> bool:
    from joblib.parallel import get_active_backend

    dask = sys.modules.get("joblib._dask")
    return dask is not None and isinstance(get_active_backend()[0], dask.DaskDistributedBackend)


def _numbered(task: Callable[[int], T], i: int) -> tuple[int, T]:
    return i, task(i)


def _one_round(
    task: Callable[[int], T], tasks: list[int], n_jobs: int | None, again: bool
) -> Iterator[tuple[int, T]]:
    """The results of those tasks that end before their worker does."""
    from joblib.parallel import Parallel, delayed, get_active_backend

    backend, settings = get_active_backend()[0], dict[str, object]()
    if _on_dask():
        settings["backend"] = _reporting_losses(backend, again)
    if backend.supports_return_generator:
        settings["return_as"] = "generator_unordered"
    parallel = Parallel(n_jobs, batch_size=1, **settings)
    try:
        # The data travels inside `task`. As an argument of its own, joblib would scatter it to one
        # Dask worker, and it would be lost with that worker.
        yield from filter(None, parallel(delayed(_numbered)(task, i) for i in tasks))
    except BrokenExecutor as error:
        if type(error).__name__ != "TerminatedWorkerError":  # such as a task that cannot be read
            raise


def _reporting_losses(backend: "DaskDistributedBackend", again: bool) -> "DaskDistributedBackend":
    """This Dask backend, but giving None for a task that the scheduler has given up.

    joblib's own waits for such a task for ever.
    """
    from distributed import KilledWorker

    class Reporting(type(backend)):  # type: ignore[misc]
        def submit(
            self, func: Callable[[], T], callback: Callable[[object], None] | None = None
        ) -> Future[T]:
            def report(future: Future[T]) -> None:
                if callback is not None and (error := future.exception()) is not None:
                    callback([None] if isinstance(error, KilledWorker) else error)

            future = super().submit(func, callback)
            future.add_done_callback(report)
            return future

        def effective_n_jobs(self, n_jobs: int) -> int:
            # With one worker left, joblib would run the tasks in the caller's process.
            return max(super().effective_n_jobs(n_jobs), 2)

    return Reporting(
        client=backend.client,
        # After a death, joblib's deadline for a first worker would pass while they restart, and
        # lose all that is done. With zero the tasks wait, as any does on Dask.
        wait_for_workers_timeout=0 if again else backend.wait_for_workers_timeout,
        **backend.submit_kwargs,
    )
