"""A versioned file of plain values and arrays: a ZIP of one JSON document and NumPy files."""

import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pglmm import _limits as limits
from pglmm._errors import InputError
from pglmm._paths import atomic_file
from pglmm._version import __version__

Packed: TypeAlias = dict[str, object]  # on its way to a file
Plain: TypeAlias = dict[str, Any]  # parsed from a file, so it can hold anything

_DOCUMENT = "pglmm.json"
_DOCUMENT_BYTES = 2**28
_ARRAY = "$array"
# What a damaged file can raise while it is unpacked and interpreted.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError),
    *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError, AssertionError),
    *(SyntaxError, tokenize.TokenError, MemoryError),
)


def write_archive(path: Path, kind: str, version: int, content: Mapping[str, object]) -> None:
    """Write nested dicts, lists, plain values and arrays."""
    arrays: list[NDArray[np.generic]] = []

    def set_aside(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
            raise TypeError(f"cannot save a {type(value).__name__}")
        arrays.append(value)
        return {_ARRAY: len(arrays) - 1}

    header = {"kind": kind, "format_version": version, "pglmm_version": __version__}
    document = json.dumps({**header, **content}, default=set_aside).encode()
    if sum(a.nbytes + 128 for a in arrays) + len(document) > limits.SAVED_BYTES or (
        len(document) > _DOCUMENT_BYTES
    ):
        raise InputError(f"This is too large to save: the limit is {limits.SAVED_BYTES >> 30} GB.")
    with atomic_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document, zipfile.ZIP_DEFLATED)
        for i, array in enumerate(arrays):
            buffer = io.BytesIO()
            np.save(buffer, np.asarray(array, order="C"), allow_pickle=False)
            archive.writestr(
                zipfile.ZipInfo(f"{i}.npy"), buffer.getbuffer(), zipfile.ZIP_DEFLATED, 1
            )


@contextmanager
def read_archive(path: Path, kind: str, version: int) -> Iterator[Plain]:
    """The content. An error while the caller interprets it is reported as damage to the file."""
    name = repr(str(path))
    if not path.is_file():
        raise InputError(f"There is no file {name}.")
    with open(path, "rb") as file:
        try:
            yield _unpack(file, name, kind, version)
        except _Refusal:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{name} is not a whole pglmm {kind} file: it is truncated, damaged or of another "
                f"kind ({type(error).__name__}: {str(error)[:200]})."
            ) from None


def kind_of(path: Path) -> str | None:
    """What the file says that it is. Reading it says what is wrong, if this is None."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open(_DOCUMENT) as document:
            return str(json.loads(document.read(100).split(b",")[0] + b"}")["kind"])
    except _DAMAGE:
        return None


class _Refusal(InputError):
    """A verdict on a file that is not damage."""


def _unpack(file: io.BufferedReader, name: str, kind: str, version: int) -> Plain:
    with zipfile.ZipFile(file) as archive:
        if _DOCUMENT not in archive.namelist():
            raise _Refusal(f"{name} is not a pglmm file.")
        size = sum(member.file_size for member in archive.infolist())
        if size > limits.SAVED_BYTES or archive.getinfo(_DOCUMENT).file_size > _DOCUMENT_BYTES:
            raise _Refusal(f"{name} unpacks to more than the limit for a saved file.")
        if any(m.compress_type not in (0, zipfile.ZIP_DEFLATED) for m in archive.infolist()):
            raise ValueError("an unknown compression")
        text = _member(archive, _DOCUMENT)
        header = json.loads(text)
        if header["kind"] != kind:
            raise _Refusal(f"{name} is a pglmm {header['kind']} file, and not a {kind} file.")
        if header["format_version"] > version:
            raise _Refusal(
                f"{name} has format version {header['format_version']}, from a newer pglmm; this "
                f"one reads up to version {version}. Upgrade pglmm."
            )
        seen: set[int] = set()

        def fetch(value: Plain) -> Plain | NDArray[np.generic]:
            if _ARRAY not in value:
                return value
            if value[_ARRAY] in seen:
                raise ValueError("an array is used twice")
            seen.add(value[_ARRAY])
            return _array(_member(archive, f"{value[_ARRAY]}.npy"))

        return dict(json.loads(text, object_hook=fetch))


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the declared size is ever unpacked."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _array(raw: bytes) -> NDArray[np.generic]:
    """Read a NumPy file, trusting its header only as far as its length bears it out."""
    buffer = io.BytesIO(raw)
    np.lib.format.read_magic(buffer)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(buffer)
    if (
        by_column
        or dtype.kind not in "biuf"
        or math.prod(shape) * dtype.itemsize != len(raw) - buffer.tell()
    ):
        raise ValueError("an array does not match its header")
    return np.frombuffer(raw, dtype, offset=buffer.tell()).reshape(shape).copy()
