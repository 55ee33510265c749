"""Values on the response's scale, with their labels."""

import numpy as np
import pandas as pd

from pglmm._data.design import Design, Rows
from pglmm._types import Array


def categories_of(design: Design) -> pd.Index | None:
    """Of an ordinal response."""
    found = design.response.categories
    return None if found is None else found.rename(design.response.label)


def predictions(design: Design, rows: Rows, values: Array, name: str) -> pd.Series | pd.DataFrame:
    """From values for the complete rows, which can have a column for each category."""
    if values.ndim == 1:
        return pd.Series(rows.spread(values), rows.index, name=name)
    return pd.DataFrame(rows.spread(values), rows.index, categories_of(design))


def outcomes(design: Design, table: pd.DataFrame) -> pd.DataFrame:
    """Responses as the user's data has them: an ordinal one's are its categories."""
    categories = design.response.categories
    if categories is None:
        return table
    codes, dtype = table.fillna(-1).to_numpy(np.intp), pd.CategoricalDtype(categories, ordered=True)
    columns = [pd.Categorical.from_codes(each, dtype=dtype) for each in codes.T]
    return pd.DataFrame(dict(enumerate(columns)), table.index).set_axis(table.columns, axis=1)
