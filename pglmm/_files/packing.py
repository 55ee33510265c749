"""Compressed files, and the limits on what a file may unpack to."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath

from pglmm import _limits as limits
from pglmm._errors import InputError, listing
from pglmm._files.libraries import parsing

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    rb"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    rb"BZh[1-9]1AY&SY": bz2.BZ2File,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
}
_CHUNK = 2**20  # bytes held at a time while a stream is measured
_MOST_LAYERS = 3  # a zip round R's own gzip is two; an archive can be made to hold itself
_SMALLER = "Save a file with only the rows and columns that the model needs."


def check_bytes(size: int) -> None:
    if size > limits.SAVED_BYTES:
        raise InputError(
            f"It unpacks to more than the limit of {limits.SAVED_BYTES / 2**30:.3g} GB. {_SMALLER}"
        )


def check_cells(rows: int, columns: int) -> None:
    limits.check_array(rows * columns, f"A table of {rows:,} by {columns:,} cells", _SMALLER)


def zip_kind(raw: bytes) -> str:
    """Whether a zip file is "xlsx", "ods" or a plain "archive", once its size is checked."""
    with parsing("xlsx, ods or zip file"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_bytes(sum(each.file_size for each in archive.infolist()))  # zipfile stops at these
        names = archive.namelist()
    if "[Content_Types].xml" in names:
        return "xlsx"
    return "ods" if "content.xml" in names else "archive"


def unpacked(raw: bytes) -> bytes:
    """The file inside any gzip, bzip2, xz or zip. Nothing is written to disk."""
    for _ in range(_MOST_LAYERS + 1):
        opener = next((each for magic, each in _STREAMS.items() if re.match(magic, raw)), None)
        if opener is not None:
            raw = _from_stream(raw, opener)
        elif raw.startswith(ZIP) and zip_kind(raw) == "archive":
            raw = _only_member(raw)
        else:
            return raw
    raise InputError(f"It is compressed more than {_MOST_LAYERS} times over. Unpack it.")


def _from_stream(raw: bytes, opener: Callable[[io.BytesIO], io.BufferedIOBase]) -> bytes:
    """A stream does not declare its size, so it is measured before it is kept."""
    with parsing("compressed file", "Copy or pack it again."), opener(io.BytesIO(raw)) as stream:
        while stream.read(_CHUNK):
            check_bytes(stream.tell())
        stream.seek(0)
        return stream.read()


def _only_member(raw: bytes) -> bytes:
    with parsing("zip file", "Unpack it."), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        files = [
            each
            for each in archive.infolist()
            if not each.is_dir() and not PurePosixPath(each.filename).name.startswith(".")
        ]  # macOS adds hidden files of its own
        if len(files) != 1:
            held = listing(each.filename for each in files) or "no file"
            raise InputError(f"The zip file must hold one file, but holds {held}. Unpack it.")
        return archive.read(files[0])
