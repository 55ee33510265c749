"""From the bar terms of one grouping factor to its columns and its covariance."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from pglmm import _limits as limits
from pglmm._data.design import (
    Coefficients,
    Prepared,
    RandomDesign,
    prepare,
)
from pglmm._data.encode import encode, side_by_side
from pglmm._data.grouping import Grouping
from pglmm._data.recipe import Recipe
from pglmm._data.table import Table
from pglmm._data.transforms import Evaluator
from pglmm._data.units import Units
from pglmm._errors import InputError, listing
from pglmm._formula.terms import Bar, term_label
from pglmm._model.covariance import Block, Covariance
from pglmm._model.matrices import dense
from pglmm._model.problem import RandomTerm
from pglmm._solvers.sizes import covariance_remedy
from pglmm._types import Array

_MANY_SLOPES = 10


def prepare_bars(
    bars: list[Bar], table: Table, evaluator: Evaluator, recipe: Recipe, weights: Array
) -> list[tuple[Bar, Prepared, list[Block]]]:
    """Each bar term of one grouping factor: its columns, and its blocks of Gamma."""
    parts = []
    for bar in bars:
        encoded = encode(bar.effects, table, evaluator)
        encoded = replace(encoded, values=dense(encoded.values))
        slopes = len(encoded.names) - encoded.intercept
        kind = recipe.covar or ("independent" if slopes >= _MANY_SLOPES else "unstructured")
        kind = "independent" if bar.diagonal and kind != "identity" else kind
        centre = encoded.intercept and not bar.diagonal and kind != "identity"
        part = prepare(
            encoded, weights,
            centre=centre, scale=kind != "identity", coding=recipe.random_coding, recode=centre,
        )  # fmt: skip
        q = len(part.kept)
        count = {"unstructured": q * (q + 1) // 2, "factor": q * recipe.rank}.get(kind, q)
        if count > limits.COVARIANCE_PARAMETERS:
            raise InputError(
                f"The {kind} covariance of {q} random effects by {term_label(bar.group)!r} has "
                f"{count:,} parameters; the limit is {limits.COVARIANCE_PARAMETERS:,}. Use "
                f"{covariance_remedy(kind != 'unstructured')}."
            )
        blocks = [Block(kind, q, min(recipe.rank, q))]
        if kind == "independent" and centre:
            blocks = _one_variance_each(part.coefficients.units)
        parts.append((bar, part, blocks))
    return parts


def _one_variance_each(units: Units) -> list[Block]:
    """Independent units. A variance for each of a unit's columns would depend on their coding."""
    blocks = []
    for size, run in itertools.groupby(np.bincount(units.of).tolist()):
        count = len(list(run))
        blocks += [Block("independent", count)] if size == 1 else [Block("identity", size)] * count
    return blocks


def random_term(
    grouping: Grouping, parts: list[tuple[Prepared, list[Block]]]
) -> tuple[RandomDesign, RandomTerm]:
    each = [part.coefficients for part, _ in parts]
    names = pd.Index([name for own in each for name in own.names])
    if names.has_duplicates:
        raise InputError(
            f"The random effects {listing(names[names.duplicated()])} of {grouping.name!r} are in "
            "two bar terms. For a slope without an intercept write (0 + x | group)."
        )
    transforms = [own.transform for own in each]
    effects = Coefficients(
        tuple(names),
        tuple(term for own in each for term in own.terms),
        transforms[0] if len(each) == 1 else sparse.csr_array(sparse.block_diag(transforms)),
        np.concatenate([own.is_intercept for own in each]),
        tuple(label for own in each for label in own.labels),
        Units.joined([own.units for own in each]),
        {name: twin for own in each for name, twin in own.dropped.items()},
    )
    Z = dense(side_by_side([part.standardised.values for part, _ in parts]))
    term = RandomTerm(Z, grouping.groups, Covariance([b for _, blocks in parts for b in blocks]))
    return RandomDesign(grouping.name, grouping.levels, effects), term
