"""A progress bar on a terminal or in a notebook, and silence elsewhere."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pglmm import _checks as check
from pglmm._types import Report


def _someone_is_watching() -> bool:
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def progress_bar(progress: bool | None, label: str, unit: str = "model") -> Iterator[Report]:
    """Yield a callback that takes (done, total). None shows the bar only to a person."""
    if not (_someone_is_watching() if progress is None else check.flag("progress", progress)):
        yield lambda done, total: None
        return
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # no thread that outlives the fit

    with Bar(desc=label, unit=unit, leave=False, file=sys.stderr, miniters=0) as bar:

        def report(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield report
