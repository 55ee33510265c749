"""Output files: checked before the work, and written whole."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from pglmm._errors import InputError
from pglmm._paths import atomic_file, require_writable


def check_outputs(outputs: Mapping[str, Path | None], inputs: Sequence[Path]) -> None:
    """Refuse a path that cannot be written, or that is an input or another output."""
    taken = {f"the input {str(path)!r}": path for path in inputs}
    for flag, path in outputs.items():
        if path is None:
            continue
        for what, other in taken.items():
            if _same_file(path, other):
                raise InputError(f"{flag} would overwrite {what}. Choose another name.")
        for folder in inputs:
            if (
                path.exists()
                and folder.is_dir()
                and path.resolve().is_relative_to(folder.resolve())
            ):
                raise InputError(f"{flag} would overwrite a part of the input {str(folder)!r}.")
        taken[f"the file of {flag}"] = path
        try:
            require_writable(path)
            if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
                raise InputError(f"{str(path)!r} is read-only, or not an ordinary file.")
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
        except InputError as error:
            raise InputError(f"{flag}: {error}") from None
        except OSError as error:
            raise InputError(f"{flag}: Cannot write {str(path)!r} ({error.strerror}).") from None


def _same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode("utf-8", "backslashreplace"))
