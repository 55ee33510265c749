"""Paths that the user gives, and writing a file whole or not at all."""

import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pglmm._errors import InputError


def as_path(path: object, argument: str = "path") -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{argument} must be a file's path, not {type(path).__name__}.")
    return Path(path).expanduser()


def require_writable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{str(path)!r} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {str(path.parent)!r} does not exist.")


@contextmanager
def atomic_file(path: Path) -> Iterator[io.BufferedWriter]:
    """A file that takes the place of `path` only once it is whole."""
    require_writable(path)
    path = path.resolve()
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
