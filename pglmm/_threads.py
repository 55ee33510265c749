"""How a fit uses the machine's cores.

BLAS runs on one thread during a fit: its products are small, and its rounding would otherwise
depend on the number of cores. Parallel work is cut into pieces that do not depend on that number.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Protocol, TypedDict, TypeVar

import numpy as np

T = TypeVar("T")
R = TypeVar("R")

_LIMIT_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_MAX_THREADS = 8
_REUSED_BYTES = 30 * 2**20
_PIECES, _PARALLEL_WORK = 4, 3_000_000  # multiplications, which take a few times a thread's start


class _Pool(TypedDict):
    num_threads: int


class _Limiter(Protocol):
    def restore_original_limits(self) -> None: ...


class _Controller(Protocol):
    """What is used of threadpoolctl, which has no types."""

    def info(self) -> list[_Pool]: ...

    def limit(self, *, limits: int) -> _Limiter: ...


class _Shared:
    """The BLAS limit is process-wide, so concurrent fits share it and the last one lifts it."""

    lock = threading.Lock()
    users = 0
    limiter: _Limiter  # set by the first user
    threads = 1
    worker = threading.local()


@cache
def _blas() -> _Controller:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _allowed_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [_MAX_THREADS, cores or 1, *(pool["num_threads"] for pool in _blas().info())]
    limits += [int(text) for name in _LIMIT_VARIABLES if (text := os.getenv(name, "")).isdigit()]
    return max(1, min(limits))


@contextmanager
def numerical_work() -> Iterator[None]:
    """Hold BLAS to one thread, and let trial steps overflow quietly: solvers test for that."""
    with _Shared.lock:
        if _Shared.users == 0:
            # glibc hands freed memory back, and faults it in again, in blocks above the largest
            # that it has seen freed. That can double a loop's time. This block is never touched.
            np.empty(_REUSED_BYTES, dtype=np.uint8)
            _Shared.threads = _allowed_threads()
            _Shared.limiter = _blas().limit(limits=1)
        _Shared.users += 1
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _Shared.lock:
            _Shared.users -= 1
            if _Shared.users == 0:
                _Shared.limiter.restore_original_limits()
                _Shared.threads = 1


def thread_count() -> int:
    """The threads that a fit may use: the cores, or a lower limit that the user has set."""
    return _Shared.threads


def ordered_map(function: Callable[[T], R], items: Sequence[T], parallel: bool) -> Iterator[R]:
    """Yield `function` of each item in order, on several threads if `parallel`."""
    is_nested = getattr(_Shared.worker, "is_busy", False)
    threads = min(thread_count(), len(items)) if parallel and not is_nested else 1
    if threads <= 1:
        yield from map(function, items)
        return

    def quietly(item: T) -> R:
        _Shared.worker.is_busy = True
        with np.errstate(all="ignore"):
            return function(item)

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(quietly, items)
    finally:
        pool.shutdown(cancel_futures=True)


def in_pieces(work: Callable[[slice], R], rows: int, each: int) -> list[R]:
    """`work` on all the rows, or on pieces side by side if `each` row's cost makes that pay."""
    if rows * (each + 4) < _PARALLEL_WORK:
        return [work(slice(0, rows))]
    length = -(-rows // _PIECES)
    pieces = [slice(low, low + length) for low in range(0, rows, length)]
    return list(ordered_map(work, pieces, parallel=True))
