"""R's vectors as columns, by their type and class."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pglmm._errors import DataWarning, InputError, warn
from pglmm._files.grid import tidy
from pglmm._files.labelled import Labelled, with_labels

if TYPE_CHECKING:
    from rdata.parser import RObject

_SECONDS_A_DAY = 86_400


@dataclass(frozen=True)
class Vectors:
    encoding: str | None  # of the text that does not state its own

    def pairs(self, node: "RObject | None") -> dict[str, "RObject"]:
        """A pairlist, in which R keeps attributes and the objects of a workspace."""
        found = {}
        while node is not None and node.info.type.name == "LIST":
            if node.tag is not None:
                symbol = node.tag.referenced_object or node.tag
                found[self._text(symbol.value) or ""] = node.value[0]
            node = node.value[1]
        return found

    def attributes(self, vector: "RObject") -> dict[str, "RObject"]:
        return self.pairs(vector.attributes)

    def texts(self, vector: "RObject | None") -> list[str | None]:
        if vector is None or vector.info.type.name != "STR":
            return []
        return list(map(self._text, vector.value))

    def classes(self, vector: "RObject") -> list[str | None]:
        return self.texts(self.attributes(vector).get("class"))

    def names(self, vector: "RObject") -> list[str]:
        """A name for each element: its own, or its number."""
        names = self.texts(self.attributes(vector).get("names")) or [None] * len(vector.value)
        return [name or str(number) for number, name in enumerate(names, 1)]

    def columns(self, frame: "RObject", length: int) -> Iterator[tuple[str, pd.Series | Labelled]]:
        """A matrix is spread over columns, as write.csv does. One from scale() has only one."""
        for name, vector in zip(self.names(frame), frame.value, strict=True):
            values = self._values(vector)
            if values is None:
                warn(f"Column {name!r} holds lists or the like, and was left out.", DataWarning)
            elif len(values) == length:
                yield name, self._labelled(values, vector)
            else:
                about = self.attributes(vector)
                height, width = about["dim"].value.tolist()
                own = self.texts(about["dimnames"].value[1]) if "dimnames" in about else []
                for j, label in enumerate(own or range(1, width + 1)):
                    part = values.iloc[j * height : (j + 1) * height]
                    yield f"{name}.{label}", part.reset_index(drop=True)

    def _text(self, string: "RObject") -> str | None:
        from rdata.parser import CharFlags

        if string.value is None:
            return None
        marks = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "latin-1"}
        encoding = next((name for flag, name in marks.items() if string.info.gp & flag), None)
        for each in filter(None, (encoding, self.encoding, "utf-8")):
            try:
                return str(string.value.decode(each))
            except (LookupError, UnicodeDecodeError):  # R in the C locale declares ASCII
                continue
        raise InputError(
            f"The text {string.value[:40]!r} is not UTF-8. Name the file's encoding, as in "
            "encoding='cp1252'."
        )

    def _values(self, vector: "RObject") -> pd.Series | None:
        type, classes, about = vector.info.type.name, self.classes(vector), self.attributes(vector)
        if type == "STR":
            return pd.Series(self.texts(vector), dtype=object)
        if type not in ("LGL", "INT", "REAL"):
            return None
        if "integer64" in classes:  # bit64 keeps its integers in the bytes of doubles
            whole = vector.value.view(np.int64)
            return pd.Series(whole, dtype=object).mask(whole == np.iinfo(np.int64).min)
        data, gaps = np.ma.getdata(vector.value), np.ma.getmaskarray(vector.value)
        if type == "LGL":
            return pd.Series(pd.arrays.BooleanArray(data, gaps) if gaps.any() else data)
        # R's NA is a signalling NaN, which would make numpy warn in later arithmetic.
        numbers = pd.Series(np.where(gaps | pd.isna(data), np.nan, data))
        if "factor" in classes:
            names = ["NA" if each is None else tidy(each) for each in self.texts(about["levels"])]
            levels = numbers.map(dict(enumerate(names, 1)))
            order = list(dict.fromkeys(names))
            return pd.Series(pd.Categorical(levels, order, ordered="ordered" in classes))
        if "Date" in classes:
            return _moments(numbers * _SECONDS_A_DAY)
        if "POSIXct" in classes:
            zone = next(iter(self.texts(about.get("tzone"))), None) or "UTC"
            return _moments(numbers).dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
        return numbers if data.dtype.kind == "f" or gaps.any() else numbers.astype(np.int64)

    def _labelled(self, values: pd.Series, vector: "RObject") -> pd.Series | Labelled:
        """With the value labels and the declared missing values that haven keeps."""
        if not {"haven_labelled", "labelled"}.intersection(self.classes(vector)):
            return values
        about = self.attributes(vector)
        held = {
            name: own.tolist()
            for name in about.keys() & {"na_values", "na_range", "labels"}
            if (own := self._values(about[name])) is not None
        }
        values = values.mask(values.isin(held.get("na_values", [])))
        if "na_range" in held:
            values = values.mask(values.between(*held["na_range"]))
        names = self.names(about["labels"]) if "labels" in held else []
        return with_labels(values, dict(zip(held.get("labels", []), names, strict=True)))


def _moments(seconds: pd.Series) -> pd.Series:
    """In microseconds, which reach the year 9999. An infinite date is a gap, as R prints it."""
    counts = (seconds.where(np.isfinite(seconds)) * 1e6).round()
    return pd.Series(counts.to_numpy().astype("datetime64[us]"))
