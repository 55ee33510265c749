"""Collect the warnings of many fits, and say each once."""

import re
import threading
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TextIO

Note = tuple[type[Warning], str]

_MOST_QUOTED = 3


class _Shared:
    """Warning filters are process-wide, and a Dask worker runs fits on several threads."""

    lock = threading.Lock()
    notes: dict[int, list[Note]] = {}  # noqa: RUF012  (by thread)
    undo = ExitStack()


@contextmanager
def collected_warnings() -> Iterator[list[Note]]:
    """Yield a list that receives this thread's warnings, whatever the caller's filters say."""
    thread, notes = threading.get_ident(), list[Note]()
    with _Shared.lock:
        if not _Shared.notes:
            _divert()
        outer, _Shared.notes[thread] = _Shared.notes.get(thread), notes
    try:
        yield notes
    finally:
        with _Shared.lock:
            if outer is None:
                del _Shared.notes[thread]
            else:
                _Shared.notes[thread] = outer
            if not _Shared.notes:
                _Shared.undo.close()


def _divert() -> None:
    _Shared.undo.enter_context(warnings.catch_warnings())
    show = warnings.showwarning

    def divert(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        notes = _Shared.notes.get(threading.get_ident())
        if notes is None:
            show(message, category, filename, lineno, file, line)
        else:
            notes.append((category, str(message)))

    warnings.showwarning = divert
    for category in (UserWarning, RuntimeWarning):
        warnings.simplefilter("always", category)


def digest(messages: Iterable[Iterable[str]], unit: str) -> str:
    """The commonest of several fits' messages, with counts. Numbers do not tell two apart."""
    counts: Counter[str] = Counter()
    variants: dict[str, dict[str, None]] = {}
    for own in messages:
        by_pattern = {re.sub(r"\b\d[\d.]*", "#", text): text for text in own}
        counts.update(list(by_pattern))
        for pattern, text in by_pattern.items():
            variants.setdefault(pattern, {})[text] = None
    lines = [
        f"\n- In {count} {unit}{'s' * (count > 1)}{', such as' * (len(variants[pattern]) > 1)}: "
        + next(iter(variants[pattern]))
        for pattern, count in counts.most_common(_MOST_QUOTED)
    ]
    if len(counts) > _MOST_QUOTED:
        lines.append(f"\n- And {len(counts) - _MOST_QUOTED} more: see the result's attrs.")
    return "".join(lines)
