"""A factor as numeric columns: dummies, or R's sum, Helmert or polynomial contrasts."""

import numpy as np

from pglmm._data.table import Columns
from pglmm._data.values import Factor
from pglmm._errors import InputError
from pglmm._types import Array

_CONTRASTS = ("treatment", "sum", "helmert", "poly")
_MOST_POLYNOMIAL = 95  # levels: R's limit


def contrast_named(name: str) -> str:
    """From R's `contr.sum` or `sum`, or patsy's `Sum`."""
    contrast = name.removeprefix("contr.").lower()
    if contrast not in _CONTRASTS:
        known = ", ".join(f"contr.{each}" for each in _CONTRASTS)
        raise InputError(f"{name!r} is none of {known}. For a reference level write ref='level'")
    return contrast


def coded(label: str, factor: Factor, reduced: bool) -> Columns:
    """A column for each level, or if `reduced` the factor's contrasts, which are one fewer."""
    if len(factor.levels) == 1:  # a constant, which is reported and dropped later
        return Columns(np.ones((len(factor.codes), 1)), (label,))
    levels = [f"{x:.15g}" if isinstance(x, float) else str(x) for x in factor.levels.tolist()]
    count = len(levels) - factor.idle
    if not reduced or factor.contrast == "treatment" or count == 1:
        names = tuple(f"{label}[{'T.' * reduced}{level}]" for level in levels[reduced:])
        dummies = factor.codes[:, None] == np.arange(reduced, len(levels))
        return Columns(dummies.astype(float), names)
    if factor.contrast == "sum":
        matrix = np.vstack([np.eye(count - 1), -np.ones(count - 1)])
        tags = [f"S.{level}" for level in levels[: count - 1]]
    elif factor.contrast == "helmert":
        matrix = (np.diag(np.arange(count)) - np.triu(np.ones((count, count)), 1))[:, 1:]
        tags = [f"H.{level}" for level in levels[1:count]]
    else:
        matrix = _polynomials(label, count)
        tags = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count))][: count - 1]
    matrix = np.pad(matrix, ((0, factor.idle), (0, 0)))
    return Columns(matrix[factor.codes], tuple(f"{label}[{tag}]" for tag in tags))


def _polynomials(label: str, count: int) -> Array:
    """Orthonormal on equally spaced scores. Each comes from the last, as raw powers lose digits."""
    if count > _MOST_POLYNOMIAL:
        raise InputError(
            f"{label!r} has {count} levels, and polynomial contrasts take {_MOST_POLYNOMIAL} at "
            "most. Use factor(), or a spline of the number."
        )
    scores, basis = np.linspace(-1, 1, count), np.full((count, 1), count**-0.5)
    for _ in range(count - 1):
        column = scores * basis[:, -1]
        column -= basis @ (basis.T @ column)
        basis = np.column_stack([basis, column / np.linalg.norm(column)])
    return basis[:, 1:]
