"""Whether labels are equal to constants or to each other, for `==`, `!=` and `%in%`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pglmm._data.settings import Scalar
from pglmm._data.values import Factor, holds_numbers, label_text, parsed_numbers
from pglmm._errors import InputError, suggestion
from pglmm._types import Mask

_SEARCHED = 10_000  # rows, for the label to suggest


def among(series: pd.Series, wanted: Sequence[Scalar]) -> Mask:
    """Text matches a label as it is written, and a number any label with that value."""
    texts = [each for each in wanted if isinstance(each, str)]
    numbers = [float(each) for each in wanted if not isinstance(each, str)]
    found = np.zeros(len(series), dtype=bool)
    if texts:
        found |= series.astype(str).isin(texts).to_numpy()
    if numbers:
        values = series.to_numpy(dtype=float) if holds_numbers(series) else parsed_numbers(series)
        found |= np.isin(values, numbers)
    return found


def require_some(series: pd.Series, wanted: Sequence[Scalar], name: str) -> None:
    """Refuse a comparison of labels that no row can pass, which is likely a misspelling."""
    is_text = any(isinstance(each, str) for each in wanted)
    if is_text if holds_numbers(series) else not among(series, wanted).any():
        first = label_text(wanted[0])
        raise InputError(
            f"{name!r} never holds the text {first!r}."
            + suggestion(first, set(series.iloc[:_SEARCHED].astype(str)))
        )


def row_texts(factor: Factor) -> pd.Series:
    """Each row's label, as text."""
    texts = np.array([label_text(level) for level in factor.levels.tolist()], dtype=object)
    return pd.Series(texts[factor.codes], dtype=object)
