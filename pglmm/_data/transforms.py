"""The functions that a formula may call, and the evaluation of one factor of a term."""

import inspect
from collections.abc import Callable
from typing import TypedDict

import numpy as np
import pandas as pd

from pglmm import _checks as check
from pglmm import _limits as limits
from pglmm._data.table import Columns, Table
from pglmm._data.values import (
    Factor,
    as_covariate,
    as_factor,
    as_numbers,
    holds_numbers,
    level_codes,
    require_finite,
    row_name,
)
from pglmm._errors import InputError, listing, suggestion
from pglmm._formula.syntax import Node
from pglmm._types import Array, Mask


class State(TypedDict, total=False):
    """What a transform learnt from the training rows."""

    mean: float
    sd: float
    knots: Array
    basis: dict[str, object]  # formulaic's own


_ELEMENTWISE: dict[str, np.ufunc] = {
    "I": np.positive,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    **{name: getattr(np, name) for name in ("abs", "sin", "cos")},
}
_OPERATORS: dict[str, np.ufunc] = {
    **{"*": np.multiply, "/": np.divide, "^": np.power, "**": np.power},
    **{"<": np.less, ">": np.greater, "<=": np.less_equal, ">=": np.greater_equal},
    **{"==": np.equal, "!=": np.not_equal},
}


def _center(state: State, x: Array) -> Array:
    return x - state.setdefault("mean", x.mean())


def _scale(state: State, x: Array) -> Array:
    if "sd" not in state:
        state["sd"] = x.std(ddof=1) or 1.0
    return _center(state, x) / state["sd"]


def _poly(state: State, x: Array, degree: float = 1, raw: float = 0) -> Array:
    from formulaic.transforms import poly

    degree = _size("degree", degree, 1, x, state)
    if raw:
        return x[:, None] ** np.arange(1, degree + 1)
    return np.asarray(poly(_scale(state, x), degree=degree, _state=state.setdefault("basis", {})))


def _bs(state: State, x: Array, df: float | None = None, degree: float = 3) -> Array:
    from formulaic.transforms import basis_spline

    degree = check.integer("degree", degree, 1, 5)
    df = _size("df", degree if df is None else df, degree, x, state)
    own = state.setdefault("basis", {})
    basis = basis_spline(x, df=df, degree=degree, extrapolation="extend", _state=own)
    return np.column_stack(list(basis.values()))


def _ns(state: State, x: Array, df: float = 1) -> Array:
    """Natural cubic splines, with knots at quantiles as in R, less the basis's first column."""
    from scipy.interpolate import CubicSpline

    df = _size("df", df, 1, x, state)
    knots = state.setdefault("knots", np.unique(np.quantile(x, np.linspace(0, 1, df + 1))))
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (x - inside)[:, None]


def _size(name: str, value: float, least: int, x: Array, state: State) -> int:
    size = check.integer(name, value, least, limits.BASIS_COLUMNS)
    if not state and size >= len(np.unique(x)):
        raise InputError(f"{name} must be below the number of distinct values")
    return size


_STATEFUL: dict[str, Callable[..., Array]] = {
    "center": _center,
    "scale": _scale,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
}
_CATEGORICAL = ("factor", "C")


class Evaluator:
    """Evaluates factors on a table. What it learns on the first table, it applies to later ones."""

    def __init__(self, legacy: bool = False) -> None:
        self.legacy = legacy  # read the table as it was read for a fit of format version 1
        self.faults: list[str] = []  # in words, where that reading is wrong
        self.weighted: Mask | slice = slice(None)  # the rows of the first table to learn from
        self._states: dict[Node, State] = {}
        self._kinds: dict[Node, pd.Index | tuple[str, ...]] = {}  # levels, or column names

    def evaluate(self, node: Node, table: Table) -> Columns | Factor:
        """One factor of a term, as numeric columns or as categories."""
        known, label = self._kinds.get(node), node.label()
        variable = table.variables[node.value] if node.kind == "name" else None
        value: Array | Columns | Factor
        if isinstance(variable, Columns):
            value = _checked_matrix(variable, label, known, table.index)
        elif node.kind == "call" and node.value in _CATEGORICAL:
            value = self._factor(node, table)
        elif variable is not None and known is None:
            value = as_covariate(variable, label, table.index)
        elif variable is not None and isinstance(known, pd.Index):
            value = as_factor(variable, label)
        else:
            value = self.numbers(node, table, one_column=False)

        if isinstance(value, Factor):
            return self._on_known_levels(node, value, table.index)
        if not isinstance(value, Columns):
            require_finite(value, label, table.index)
            if value.ndim == 1:
                value = Columns(value[:, None], (label,))
            else:
                value = Columns(value, tuple(f"{label}[{j + 1}]" for j in range(value.shape[1])))
        expected = self._kinds.setdefault(node, value.names)
        if isinstance(expected, pd.Index) or len(expected) != len(value.names):
            raise InputError(f"{label!r} does not have the shape that it had in the fit.")
        return value

    def labels(self, node: Node, table: Table) -> Factor:
        """Any expression, numbers too, as categories. Later tables are held to the same levels."""
        if node.kind == "call" and node.value in _CATEGORICAL:
            factor = self._factor(node, table)
        else:
            factor = as_factor(self._labels(node, table), node.label())
        return self._on_known_levels(Node("brackets", "", (node,)), factor, table.index)

    def _on_known_levels(self, node: Node, factor: Factor, index: pd.Index) -> Factor:
        if node not in self._kinds:
            self._kinds[node] = factor.levels
            return factor
        levels = self._kinds[node]
        assert isinstance(levels, pd.Index)
        codes = level_codes(levels, factor)
        for row in np.flatnonzero(codes < 0)[:1]:
            raise InputError(
                f"{node.label()!r} has the level {str(factor.levels[factor.codes[row]])!r} in "
                f"{row_name(index, row)}, which the fit never saw. Use one of {listing(levels)}, "
                "or drop those rows."
            )
        return Factor(codes, levels)

    def _factor(self, node: Node, table: Table) -> Factor:
        first, *rest = node.operands
        if len(rest) > 1 or any(each.kind != "keyword" or each.value != "ref" for each in rest):
            raise InputError(f"{node.label()!r}: give one column, and at most ref='level'.")
        series = self._labels(first, table)
        factor = as_factor(series, first.label())
        if not rest or node in self._kinds:
            return factor
        wanted = rest[0].operands[0].label().strip("'\"")
        reference = level_codes(factor.levels, Factor(np.zeros(1, int), pd.Index([wanted])))[0]
        if reference < 0:
            raise InputError(
                f"{first.label()!r} has no level {wanted!r}." + suggestion(wanted, factor.levels)
            )
        order = np.argsort(np.arange(len(factor.levels)) != reference, kind="stable")
        return Factor(np.argsort(order)[factor.codes], factor.levels[order])

    def _labels(self, node: Node, table: Table) -> pd.Series:
        variable = table.variables[node.value] if node.kind == "name" else None
        return variable if isinstance(variable, pd.Series) else pd.Series(self.numbers(node, table))

    def numbers(self, node: Node, table: Table, one_column: bool = True) -> Array:
        """An arithmetic expression, with a finite value for each row."""
        with np.errstate(all="ignore"):
            value = np.asarray(self._arithmetic(node, table, not one_column), dtype=float)
        if value.ndim == 0:
            value = np.full(len(table.index), value)
        return require_finite(value, node.label(), table.index)

    def _arithmetic(self, node: Node, table: Table, basis_allowed: bool = False) -> Array | float:
        if node.kind == "binary" and node.value in ("==", "!=") and node.operands[1].kind == "text":
            return self._matches(node, table)
        if node.kind == "call" and node.value in _STATEFUL:
            value = self._stateful(node, table)
            if value.ndim > 1 and not basis_allowed:
                raise InputError(f"{node.label()!r} has several columns; it must stand alone.")
            return value
        if node.kind == "call" and (node.value not in _ELEMENTWISE or len(node.operands) != 1):
            raise _unknown_call(node)
        values = [self._arithmetic(operand, table) for operand in node.operands]
        match node.kind:
            case "name":
                variable = table.variables[node.value]
                if not isinstance(variable, Columns):
                    return as_numbers(variable, node.value, table.index)
                if len(variable.names) == 1 and isinstance(variable.values, np.ndarray):
                    return variable.values[:, 0]
                raise InputError(f"The matrix {node.value!r} can only be a term by itself.")
            case "number":
                return np.float64(node.value)
            case "brackets":
                return values[0]
            case "sign":
                return values[0] if node.value == "+" else -values[0]
            case "sum":
                return sum(values)
            case "call":
                return _ELEMENTWISE[node.value](values[0])
            case "binary" if node.value in _OPERATORS:
                return _OPERATORS[node.value](*values).astype(float)
        raise InputError(f"{node.label()[:80]!r} is not arithmetic that a formula can do.")

    def _matches(self, node: Node, table: Table) -> Array:
        """``x == "text"``."""
        series, wanted = self._labels(node.operands[0], table), node.operands[1].value[1:-1]
        labels = series.astype(str).to_numpy(dtype=object)
        if node not in self._states and (holds_numbers(series) or not (labels == wanted).any()):
            raise InputError(
                f"{node.operands[0].label()!r} never holds the text {wanted!r}."
                + suggestion(wanted, set(labels[:10_000]))
            )
        self._states[node] = {}
        return ((labels == wanted) == (node.value == "==")).astype(float)

    def _stateful(self, node: Node, table: Table) -> Array:
        first, *rest = node.operands
        x = self.numbers(first, table)
        settings = [each.operands[0] if each.kind == "keyword" else each for each in rest]
        if any(each.kind != "number" for each in settings):
            raise InputError(f"{node.label()!r}: the arguments after the first must be numbers.")
        pairs = [(each, float(number.value)) for each, number in zip(rest, settings, strict=True)]
        args = [value for each, value in pairs if each.kind != "keyword"]
        kwargs = {each.value: value for each, value in pairs if each.kind == "keyword"}
        function, state = _STATEFUL[node.value], self._states.setdefault(node, {})
        try:
            inspect.signature(function).bind(state, x, *args, **kwargs)
            return function(state, x, *args, **kwargs)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Cannot compute {node.label()!r}: {str(error).rstrip('.')}."
            ) from None


def _unknown_call(node: Node) -> InputError:
    if node.value in _ELEMENTWISE:
        return InputError(f"{node.label()[:80]!r}: {node.value} takes one argument.")
    if node.value in _CATEGORICAL:
        return InputError(f"{node.label()[:80]!r} gives categories, and numbers are needed here.")
    known = [*_ELEMENTWISE, *_STATEFUL, *_CATEGORICAL]
    return InputError(
        f"A formula cannot call {node.value!r} here. It knows {', '.join(known)}."
        + suggestion(node.value, known)
    )


def _checked_matrix(
    matrix: Columns, name: str, known: pd.Index | tuple[str, ...] | None, index: pd.Index
) -> Columns:
    """A finite matrix, with its columns in the order of the fit."""
    for row in np.flatnonzero(matrix.rows_where(lambda x: ~(np.abs(x) < 1e100)))[:1]:
        values = matrix.values[[row]]
        values = values if isinstance(values, np.ndarray) else values.toarray()
        column = int(np.argmax(~(np.abs(values[0]) < 1e100)))
        require_finite(values[:, column], matrix.names[column], index[[row]])
    if not isinstance(known, tuple) or known == matrix.names:
        return matrix
    position = {label: j for j, label in enumerate(matrix.names)}
    if all(label in position for label in known):
        return Columns(matrix.values[:, [position[label] for label in known]], known)
    unnamed = tuple(f"{name}{j + 1}" for j in range(len(known)))
    if len(matrix.names) == len(known) and unnamed in (known, matrix.names):
        return Columns(matrix.values, known)
    absent = [label for label in known if label not in position]
    raise InputError(f"The matrix {name!r} lacks the columns {listing(absent)} of the fit.")
