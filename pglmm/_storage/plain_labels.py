"""Single labels, such as the cells of an object column, as JSON values and back."""

import datetime as dt
import uuid
import zoneinfo
from collections.abc import Callable, Hashable, Iterable
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

T = TypeVar("T")
Clock = TypeVar("Clock", dt.datetime, dt.time)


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


class _Kind(NamedTuple):
    exact: type
    pack: Callable[[object], Iterable[object]]
    unpack: Callable[..., Hashable]


def _kind(
    exact: type[T], pack: Callable[[T], Iterable[object]], unpack: Callable[..., Hashable]
) -> _Kind:
    def packed(label: object) -> Iterable[object]:
        assert isinstance(label, exact)
        return pack(label)

    return _Kind(exact, packed, unpack)


def _clock(kind: type[Clock]) -> _Kind:
    return _kind(
        kind,
        lambda x: [x.replace(tzinfo=None).isoformat(), pack_zone(x.tzinfo), x.fold],
        lambda text, zone, fold: kind.fromisoformat(text).replace(
            tzinfo=unpack_zone(zone), fold=fold
        ),
    )


def _timestamp(instant: object, zone: str | float | None) -> pd.Timestamp:
    stamp = pd.Timestamp(unpack_label(instant))
    return stamp if zone is None else stamp.tz_localize(dt.UTC).tz_convert(unpack_zone(zone))


def _numpy_scalar(dtype: str, data: str) -> np.generic:
    return np.frombuffer(bytes.fromhex(data), np.dtype(dtype))[0]


# A tag in the file: the exact type, the plain values for one, and the inverse of that.
_KINDS: dict[str, _Kind] = {
    "tuple": _kind(tuple, lambda x: map(pack_label, x), lambda *x: tuple(map(unpack_label, x))),
    "bytes": _kind(bytes, lambda x: [x.hex()], bytes.fromhex),
    "complex": _kind(complex, lambda x: [x.real, x.imag], complex),
    "decimal": _kind(Decimal, lambda x: [str(x)], Decimal),
    "fraction": _kind(Fraction, Fraction.as_integer_ratio, lambda a, b: Fraction(a, b)),
    "uuid": _kind(uuid.UUID, lambda x: [x.hex], uuid.UUID),
    "date": _kind(dt.date, lambda x: [x.isoformat()], dt.date.fromisoformat),
    "datetime": _clock(dt.datetime),
    "time": _clock(dt.time),
    "timedelta": _kind(dt.timedelta, lambda x: [x.days, x.seconds, x.microseconds], dt.timedelta),
    "NA": _kind(type(pd.NA), lambda x: [], lambda: pd.NA),
    "NaT": _kind(type(pd.NaT), lambda x: [], lambda: pd.NaT),
    "Timestamp": _kind(pd.Timestamp, lambda x: [pack_label(x.asm8), pack_zone(x.tz)], _timestamp),
    "Timedelta": _kind(
        pd.Timedelta,
        lambda x: [pack_label(x.asm8)],
        lambda x: pd.Timedelta(unpack_label(x)),
    ),
    "Period": _kind(
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "Interval": _kind(
        pd.Interval,
        lambda x: map(pack_label, (x.left, x.right, x.closed)),
        lambda *x: pd.Interval(*map(unpack_label, x)),
    ),
    "numpy.str": _kind(np.str_, lambda x: [str(x)], np.str_),
    "numpy": _kind(np.generic, lambda x: [x.dtype.str, x.tobytes().hex()], _numpy_scalar),  # type: ignore[type-abstract]
}
_TAGS = {kind: tag for tag, (kind, _, _) in _KINDS.items()}


def pack_label(label: object) -> object:
    """The label itself if JSON can hold it, or else a list that starts with a tag."""
    if label is None or type(label) in (str, bool, int, float):
        return label
    is_numpy = isinstance(label, np.generic) and label.dtype.kind in "biufcmMS"
    tag = "numpy" if is_numpy else _TAGS.get(type(label))
    if tag is None:
        raise Unsavable(f"objects of the class {type(label).__name__}")
    return [tag, *_KINDS[tag].pack(label)]


def unpack_label(packed: object) -> Any:
    """Whatever label the file holds."""
    return _KINDS[packed[0]].unpack(*packed[1:]) if isinstance(packed, list) else packed
