"""The rows that a prediction is asked for, and its arguments, for fits and averages alike."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pglmm import _checks as check
from pglmm._data.design import Design, Rows
from pglmm._data.from_blocks import BlockSource
from pglmm._errors import InputError
from pglmm._results.outcomes import outcomes
from pglmm._types import Array


def rows_of(
    design: Design,
    newdata: object,
    offset: object,
    fixed_only: bool,
    slopes: bool,
    blocks: object = None,
    kept_blocks: Collection[str] = (),
) -> Rows:
    source, groups = design.source, not check.flag("fixed_only", fixed_only)
    if blocks is not None:
        if not source.is_blocks:
            raise InputError("blocks is only for a fit by vc_fit or vc_select.")
        newdata = {"X": newdata, "blocks": blocks}
    if newdata is None and offset is not None:
        raise InputError("offset is for new rows, so pass newdata too.")
    if newdata is None:
        return design.rows
    if isinstance(source, BlockSource):
        return source.rows(newdata, offset, slopes or groups, groups, list(kept_blocks))
    return source.rows(newdata, offset, slopes or groups, groups)


def interval_type(design: Design, type: str) -> str:
    type = check.choice("type", type, ("observation", "response", "link"))
    if type == "observation" and design.intervals is not None:
        raise InputError("For survival, use type='link' or 'response', or predict_survival.")
    if type == "response" and design.response.categories is not None:
        raise InputError(
            "An ordinal response has no one mean. Use type='observation' or 'link', or see "
            "marginal_means for the probabilities with their intervals."
        )
    return type


def interval_table(design: Design, rows: Rows, type: str, bounds: Array) -> pd.DataFrame:
    table = pd.DataFrame(rows.spread(bounds.T), rows.index, ["lower", "upper"])
    return outcomes(design, table) if type == "observation" else table


def weights_of(rows: Rows, weights: ArrayLike) -> Array:
    """Of the complete rows."""
    sizes = np.array([check.number("weights", w, 0) for w in np.ravel(weights).tolist()])
    if len(sizes) not in (1, len(rows.index)):
        raise InputError(f"weights has {len(sizes)} values for {len(rows.index)} rows.")
    return np.broadcast_to(sizes, len(rows.index))[rows.complete]
