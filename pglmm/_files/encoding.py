"""From bytes to text."""

import codecs
import re

from pglmm._errors import DataWarning, InputError, warn
from pglmm._files.grid import quoted

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROLS = re.compile(r"[\x01-\x08\x0e-\x19]")
# Western text has its accents among plain letters, and uses all but five bytes.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
_SAMPLE = 4096


def decode(raw: bytes, encoding: str | None) -> str:
    """The text of a file. Windows-1252 is the one encoding that is assumed, with a warning."""
    if encoding is None:
        if _CONTROLS.search(raw[:_SAMPLE].decode("latin-1")) and not _wide_or_marked(raw):
            raise InputError(
                "This is not a CSV or other text file, a workbook, or a file of Parquet, Stata, "
                "SPSS, SAS or R. Save it as one."
            )
        encoding = _wide_or_marked(raw)
    try:
        return raw.decode(encoding or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise InputError(f"{encoding!r} is not a known encoding. Try encoding='cp1252'.") from None
    except UnicodeDecodeError as error:
        if encoding is None:
            return _legacy(raw, error.start)
        raise InputError(
            f"Row {_row(raw, error.start)} is not valid {encoding}. Correct it, or name the "
            "file's encoding, as in encoding='cp1252'."
        ) from None


def _wide_or_marked(raw: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    sample = raw[:_SAMPLE]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _row(raw: bytes, position: int) -> int:
    return len(raw[: position + 1].splitlines())


def _legacy(raw: bytes, position: int) -> str:
    """Text whose first byte that is not UTF-8 stands at `position`."""
    row = _row(raw, position)
    if _NOT_WESTERN.search(raw):
        from charset_normalizer import from_bytes

        guess = from_bytes(raw).best()
        raise InputError(
            f"Row {row} is not UTF-8, and the file does not look like Windows-1252. Save it as "
            f"UTF-8, or name its encoding: perhaps encoding='{guess.encoding if guess else 'gbk'}'."
        )
    if not raw.decode("utf-8", "ignore").isascii():
        # One label could be spelt in both, and would then count as two.
        raise InputError(
            f"Row {row} is not UTF-8, though other text in the file is. Type that row again, or "
            "name the file's encoding, as in encoding='cp1252'."
        )
    text = raw.decode("cp1252")
    before = re.split(r'[,;\t"\r\n]', text[max(position - 15, 0) : position])[-1]
    after = re.split(r'[,;\t"\r\n]', text[position : position + 15])[0]
    warn(
        f"The file is not UTF-8, so it was read as Windows-1252: row {row} has "
        f"{quoted(before + after)}. Confirm that with encoding='cp1252', or name another.",
        DataWarning,
    )
    return text
