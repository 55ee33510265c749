"""The libraries that read other programs' formats: their absence, and their errors."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager

from pglmm._errors import InputError

_QUOTED = 100  # characters of a library's message, which may hold the file's own bytes


def require(library: str, extra: str, what: str) -> None:
    try:
        importlib.import_module(library)
    except ImportError:
        raise InputError(
            f"Reading {what} needs {library}, which the extra {extra!r} has. "
            f'Run: pip install {library}, or pip install "pglmm[{extra}]"'
        ) from None


@contextmanager
def parsing(what: str, remedy: str = "Save it again, or as CSV.") -> Iterator[None]:
    """Refuse a damaged file. Parsers raise errors of any type on one."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:_QUOTED]}"
        raise InputError(f"This is not a whole {what} ({cause}). {remedy}") from None
