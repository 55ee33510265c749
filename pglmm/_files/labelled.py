"""Codes with value labels, as Stata, SPSS, SAS and R's haven keep them."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import pandas as pd

from pglmm._files.grid import Cell, tidy
from pglmm._files.numbers import as_text

Code: TypeAlias = str | float


@dataclass(frozen=True, eq=False)
class Labelled:
    codes: pd.Series  # numbers or text
    labels: Mapping[Code, str]

    @property
    def is_numeric(self) -> bool:
        return pd.api.types.is_numeric_dtype(self.codes)

    def _present(self) -> list[Code]:
        return sorted(self.codes.dropna().unique().tolist())

    def named_codes(self) -> list[Code]:
        """The codes that occur and have a label, in order."""
        return [code for code in self._present() if code in self.labels]

    def without(self, is_missing: Callable[[Cell], bool]) -> "Labelled":
        """With gaps where the code or its label means missing."""
        gaps = [c for c in self._present() if is_missing(c) or is_missing(self.labels.get(c, c))]
        return Labelled(self.codes.mask(self.codes.isin(gaps)), self.labels)

    def categories(self) -> pd.Series:
        """In the order of the codes. Codes that share a label stay apart."""
        present = self._present()
        names = [self.labels.get(code, as_text(code)) for code in present]
        # Counted over all labels, so that a level has one name in every subset of the rows.
        uses = Counter(({code: as_text(code) for code in present} | dict(self.labels)).values())
        levels = [
            name if uses[name] == 1 else f"{name} ({as_text(code)})"
            for name, code in zip(names, present, strict=True)
        ]
        positions = pd.Index(present).get_indexer(pd.Index(self.codes))
        return pd.Series(pd.Categorical.from_codes(positions, pd.Index(levels)))


def with_labels(values: pd.Series, labels: Mapping[Code, str]) -> pd.Series | Labelled:
    """A column with those of the labels that are not blank."""
    labels = {code: tidy(label) for code, label in labels.items() if tidy(label)}
    held = pd.api.types.infer_dtype(values)
    if not labels or held not in ("string", "integer", "floating", "mixed-integer-float"):
        return values
    return Labelled(values if held == "string" else pd.to_numeric(values), labels)
