"""Single labels, such as the cells of an object column, as JSON values and back."""

import datetime as dt
import uuid
import zoneinfo
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd


class Unsavable(Exception):
    """A value that only a pickle could hold. The message says what it is."""


def pack_zone(zone: dt.tzinfo | None) -> str | float | None:
    """A time zone's name, or its constant offset in seconds."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, pytz
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    name = getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]  # dateutil
    if name not in zoneinfo.available_timezones():
        raise Unsavable(f"times in the unnamed zone {zone!r}")
    return name


def unpack_zone(zone: str | float | None) -> dt.tzinfo | None:
    if isinstance(zone, str):
        return zoneinfo.ZoneInfo(zone)
    return None if zone is None else dt.timezone(dt.timedelta(seconds=zone))


def _clock(kind: Any) -> tuple[type, Callable[[Any], Any], Callable[..., Any]]:
    return (
        kind,
        lambda x: [x.replace(tzinfo=None).isoformat(), pack_zone(x.tzinfo), x.fold],
        lambda text, zone, fold: kind.fromisoformat(text).replace(
            tzinfo=unpack_zone(zone), fold=fold
        ),
    )


def _timestamp(instant: Any, zone: Any) -> pd.Timestamp:
    stamp = pd.Timestamp(unpack_label(instant))
    return stamp if zone is None else stamp.tz_localize(dt.UTC).tz_convert(unpack_zone(zone))


def _numpy_scalar(dtype: str, data: str) -> np.generic:
    return np.frombuffer(bytes.fromhex(data), np.dtype(dtype))[0]


# A tag in the file: the exact type, the plain values for one, and the inverse of that.
_KINDS: dict[str, tuple[type, Callable[[Any], Any], Callable[..., Any]]] = {
    "tuple": (tuple, lambda x: map(pack_label, x), lambda *x: tuple(map(unpack_label, x))),
    "bytes": (bytes, lambda x: [x.hex()], bytes.fromhex),
    "complex": (complex, lambda x: [x.real, x.imag], complex),
    "decimal": (Decimal, lambda x: [str(x)], Decimal),
    "fraction": (Fraction, Fraction.as_integer_ratio, lambda a, b: Fraction(a, b)),
    "uuid": (uuid.UUID, lambda x: [x.hex], uuid.UUID),
    "date": (dt.date, lambda x: [x.isoformat()], dt.date.fromisoformat),
    "datetime": _clock(dt.datetime),
    "time": _clock(dt.time),
    "timedelta": (dt.timedelta, lambda x: [x.days, x.seconds, x.microseconds], dt.timedelta),
    "NA": (type(pd.NA), lambda x: [], lambda: pd.NA),
    "NaT": (type(pd.NaT), lambda x: [], lambda: pd.NaT),
    "Timestamp": (pd.Timestamp, lambda x: [pack_label(x.asm8), pack_zone(x.tz)], _timestamp),
    "Timedelta": (
        pd.Timedelta,
        lambda x: [pack_label(x.asm8)],
        lambda x: pd.Timedelta(unpack_label(x)),
    ),
    "Period": (
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "Interval": (
        pd.Interval,
        lambda x: map(pack_label, (x.left, x.right, x.closed)),
        lambda *x: pd.Interval(*map(unpack_label, x)),
    ),
    "numpy.str": (np.str_, lambda x: [str(x)], np.str_),
    "numpy": (np.generic, lambda x: [x.dtype.str, x.tobytes().hex()], _numpy_scalar),
}
_TAGS = {kind: tag for tag, (kind, _, _) in _KINDS.items()}


def pack_label(label: Any) -> Any:
    """The label itself if JSON can hold it, or else a list that starts with a tag."""
    if label is None or type(label) in (str, bool, int, float):
        return label
    is_numpy = isinstance(label, np.generic) and label.dtype.kind in "biufcmMS"
    tag = "numpy" if is_numpy else _TAGS.get(type(label))
    if tag is None:
        raise Unsavable(f"objects of the class {type(label).__name__}")
    return [tag, *_KINDS[tag][1](label)]


def unpack_label(packed: Any) -> Any:
    return _KINDS[packed[0]][2](*packed[1:]) if isinstance(packed, list) else packed
