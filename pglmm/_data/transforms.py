"""The evaluation of one factor of a term, and of the calls that a formula may make in it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from pglmm._data import categories
from pglmm._data.bases import LEARNERS, BSpline, Transform
from pglmm._data.comparisons import among, require_some, row_texts
from pglmm._data.settings import SUMMARIES, Setting, as_tuple, as_vector, called, sequence, summary
from pglmm._data.table import Columns, Table
from pglmm._data.values import (
    Factor,
    as_covariate,
    as_factor,
    as_numbers,
    checked_matrix,
    declared_factor,
    holds_booleans,
    holds_numbers,
    is_categorical,
    level_codes,
    parsed_numbers,
    require_finite,
    row_name,
)
from pglmm._errors import InputError, listing, suggestion
from pglmm._formula.syntax import Node
from pglmm._formula.terms import Term, Terms
from pglmm._types import Array, Mask

T = TypeVar("T")
# Numbers or truth values, for each row or for all; a column as it was given; categories.
Value: TypeAlias = Array | Mask | pd.Series | Factor

_ELEMENTWISE: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "sqrt")},
    **{name: getattr(np, name) for name in ("abs", "sin", "cos")},
    **{"pmin": np.minimum, "pmax": np.maximum, "np.power": np.power, "np.square": np.square},
}
_ARITHMETIC: dict[str, np.ufunc] = {"*": np.multiply, "/": np.divide, "^": np.power, "**": np.power}
_OPERATORS: dict[str, np.ufunc] = {
    **_ARITHMETIC,
    **{"<": np.less, ">": np.greater, "<=": np.less_equal, ">=": np.greater_equal},
    **{"&": np.logical_and, "|": np.logical_or},
}
_RECODINGS: dict[str, Callable[..., Factor]] = {
    "factor": categories.factor,
    "C": categories.with_contrast,
    "ordered": categories.ordered,
    "relevel": categories.relevel,
}
_CONVERSIONS = ("as.numeric", "as.integer", "as.character")
_CALLS = (
    *("I", "log", *_ELEMENTWISE, *LEARNERS, *_RECODINGS),
    *("interaction", "cut", "ifelse", *_CONVERSIONS, *SUMMARIES),
)


class Evaluator:
    """Evaluates factors on a table. What it learns on the first table, it applies to later ones."""

    def __init__(self, legacy: bool = False) -> None:
        self.legacy = legacy  # read the table as it was read for a fit of format version 1
        self.faults: list[str] = []  # in words, where that reading is wrong
        self.weighted: Mask | slice = slice(None)  # the rows of the first table to learn from
        self.booleans: set[Node] = set()  # the factors whose one column is a truth value
        self.widened: dict[Terms, set[Term]] = {}  # the terms that have a column for False too
        self.learnt_cuts: list[str] = []  # the calls of cut whose breaks come from the data
        self._shapes: dict[Node, tuple[str, ...]] = {}  # the columns of each numeric factor
        self._levels: dict[tuple[str, Node], Factor] = {}  # for each use of a node, with no rows
        self._transforms: dict[Node, Transform] = {}
        self._cuts: dict[Node, categories.Cut] = {}
        self._summaries: dict[Node, Setting] = {}
        self._by_position: dict[Node, bool] = {}  # whether as.numeric was given a factor
        self._compared: set[Node] = set()

    def evaluate(self, node: Node, table: Table) -> Columns | Factor:
        """One factor of a term, as numeric columns or as categories. A boolean is 0 or 1."""
        known, label = self._shapes.get(node), node.label()
        variable = table.variables[node.value] if node.kind == "name" else None
        if isinstance(variable, Columns):
            columns = checked_matrix(variable, label, known, table.index)
        else:
            with np.errstate(all="ignore"):
                value = self._value(node, table, basis_allowed=True)
            if known is None and _is_boolean(value):
                self.booleans.add(node)
            if ("term", node) in self._levels:
                value = _categories(value, node, table)
            elif known is None and isinstance(value, pd.Series):
                value = as_covariate(value, label, table.index)
            if known is None and isinstance(value, Factor):
                return self._held("term", node, value, table, self._weighted_first)
            columns = _named(_finite(value, node, table), label)
        expected = self._shapes.setdefault(node, columns.names)
        if ("term", node) in self._levels or len(expected) != len(columns.names):
            raise InputError(f"{label!r} does not have the shape that it had in the fit.")
        return columns

    def labels(self, node: Node, table: Table) -> Factor:
        """Any expression, numbers too, as categories. Later tables are held to the same levels."""
        with np.errstate(all="ignore"):
            factor = _categories(self._value(node, table), node, table)
        return self._held("labels", node, factor, table, Factor.used)

    def numbers(self, node: Node, table: Table) -> Array:
        """An arithmetic expression, with a finite value for each row."""
        with np.errstate(all="ignore"):
            return _finite(self._value(node, table), node, table)

    def _declared(self, node: Node, table: Table) -> Factor:
        """As `labels`, but with the levels that no row holds, since they have a position."""
        value = self._value(node, table)
        if isinstance(value, pd.Series):
            value = declared_factor(value, node.label())
        return self._held("declared", node, _categories(value, node, table), table, replace)

    def _held(
        self, use: str, node: Node, factor: Factor, table: Table, first: Callable[[Factor], Factor]
    ) -> Factor:
        """On the levels that `first` gave to the first table."""
        if (use, node) not in self._levels:
            factor = first(factor)
            self._levels[use, node] = replace(factor, codes=np.arange(0))
            return factor
        known = self._levels[use, node]
        codes = level_codes(known.levels, factor)
        for row in np.flatnonzero(codes < 0)[:1]:
            raise InputError(
                f"{node.label()!r} has the level {str(factor.levels[factor.codes[row]])!r} in "
                f"{row_name(table.index, row)}, which the fit never saw. Use one of "
                f"{listing(known.levels)}, or drop those rows."
            )
        return replace(known, codes=codes)

    def _weighted_first(self, factor: Factor) -> Factor:
        """A level with no weight can be no reference, and has no part in a contrast."""
        factor = factor.used()
        idle = np.bincount(factor.codes[self.weighted], minlength=len(factor.levels)) == 0
        return replace(factor.reordered(np.argsort(idle, kind="stable")), idle=int(idle.sum()))

    def _value(self, node: Node, table: Table, basis_allowed: bool = False) -> Value:
        match node.kind:
            case "name":
                return _column(node.value, table)
            case "number":
                return np.asarray(float(node.value))
            case "logical":
                return np.asarray(node.value[0] == "T")
            case "brackets":
                return self._value(node.operands[0], table)
            case "sign":
                value = self._floats(node.operands[0], table)
                return value if node.value == "+" else -value
            case "sum":
                return np.asarray(sum(self._floats(each, table) for each in node.operands))
            case "not":
                return self._floats(node.operands[0], table) == 0
            case "binary" if node.value in ("==", "!="):
                return self._equal(node, table) == (node.value == "==")
            case "binary" if node.value == "%in%":
                return self._among(node, node.operands[0], node.operands[1], table)
            case "binary" if node.value in _OPERATORS:
                return _OPERATORS[node.value](*(self._floats(x, table) for x in node.operands))
            case "call" if node.value in LEARNERS:
                value = self._transformed(node, table)
                if value.ndim > 1 and not basis_allowed:
                    raise InputError(f"{node.label()!r} has several columns; it must stand alone.")
                return value
            case "call":
                return self._call(node, table)
        raise InputError(f"{node.label()[:80]!r} is not arithmetic that a formula can do.")

    def _floats(self, node: Node, table: Table) -> Array:
        """Perhaps one number for all rows, and perhaps not finite."""
        return _as_floats(self._value(node, table), node, table)

    def _call(self, node: Node, table: Table) -> Value:
        first, given = _bare(node.operands[0]), node.operands
        match node.value:
            case "I" if len(given) == 1:
                value = self._value(first, table)
                is_column = isinstance(value, pd.Series) and not holds_booleans(value)
                return _as_floats(value, first, table) if is_column else value
            case "log":
                return called(_log, node, [self._floats(_bare(x), table) for x in given], given)
            case name if name in _ELEMENTWISE and len(given) == _arity(name):
                return _ELEMENTWISE[name](*(self._floats(each, table) for each in given))
            case name if name in _RECODINGS:
                read = self._declared if name == "relevel" else self.labels
                return self._applied(_RECODINGS[name], node, read(first, table), table)
            case "interaction":
                parts = [
                    self._setting(each, table)
                    if each.kind == "keyword"
                    else self.labels(each, table)
                    for each in given
                ]
                return called(categories.interaction, node, parts, given)
            case "cut":
                return self._cut(node, table)
            case "ifelse":
                test, yes, no = called(_branches, node, map(_bare, given), given)
                return self._chosen(test, yes, no, table)
            case "as.character" if len(given) == 1:
                return as_factor(row_texts(self.labels(first, table)), node.label())
            case "as.numeric" | "as.integer" if len(given) == 1:
                numbers = self._as_numeric(first, table)
                return numbers if node.value == "as.numeric" else np.trunc(numbers)
            case name if name in SUMMARIES:
                if isinstance(constant := self._setting(node, table), tuple):
                    raise InputError(f"{node.label()[:80]!r} gives several numbers, not one.")
                return np.asarray(constant)
        raise _unknown_call(node)

    def _applied(self, function: Callable[..., T], node: Node, first: object, table: Table) -> T:
        """A call whose first argument has the value `first`, and whose others are constants."""
        if node.operands[0].kind == "keyword" and node.operands[0].value != "x":
            raise InputError(f"{node.label()[:80]!r}: give the column first.")
        settings = [self._setting(each, table) for each in node.operands[1:]]
        return called(function, node, [first, *settings], node.operands)

    def _setting(self, node: Node, table: Table) -> Setting:
        node = _bare(node)
        operator = node.value if node.kind in ("call", "binary") else node.kind
        if operator in ("text", "word"):
            return node.value[1:-1] if operator == "text" else node.value
        if operator in SUMMARIES:
            if node not in self._summaries:
                x = self.numbers(_bare(node.operands[0]), table)[self.weighted]
                self._summaries[node] = self._applied(summary(operator), node, x, table)
            return self._summaries[node]
        if operator in ("c", "seq", ":", "brackets", *_ARITHMETIC):
            parts = [self._setting(each, table) for each in node.operands]
            if operator == "c":
                return tuple(item for part in parts for item in as_tuple(part))
            return called(_combination(operator), node, parts, node.operands)
        value = self._value(node, table)
        if isinstance(value, pd.Series | Factor) or np.ndim(value):
            hint = " A column of that name hides R's constant." * (node.label() in ("T", "F"))
            raise InputError(f"{node.label()[:80]!r} is a column where a constant is needed.{hint}")
        return bool(value) if _is_boolean(value) else float(value)

    def _transformed(self, node: Node, table: Table) -> Array:
        x = self.numbers(_bare(node.operands[0]), table)
        if node not in self._transforms:
            learnt = self._applied(LEARNERS[node.value], node, x[self.weighted], table)
            if self.legacy and isinstance(learnt, BSpline):
                self._keep_tied_knots(node, learnt)
            self._transforms[node] = learnt
        return self._transforms[node](x)

    def _keep_tied_knots(self, node: Node, spline: BSpline) -> None:
        if len(spline.knots) < len(spline.tied_knots):
            spline.knots = spline.tied_knots
            self.faults.append(f"The spline {node.label()!r} has tied knots, and can jump there.")

    def _cut(self, node: Node, table: Table) -> Array | Factor:
        x, is_first = self.numbers(_bare(node.operands[0]), table), node not in self._cuts
        if is_first:
            self._cuts[node] = self._applied(categories.Cut.learn, node, x[self.weighted], table)
        cut = self._cuts[node]
        is_learnt = cut.from_range or any(each.variables() for each in node.operands[1:])
        self.learnt_cuts += [node.label()] * (is_first and is_learnt)
        found = cut.positions(x)
        nearest = np.clip(found, 0, len(cut.breaks) - 2)
        # Breaks from the data end where the training rows happened to, so later rows may pass them.
        checked = slice(None) if not is_learnt else self.weighted if is_first else slice(0)
        for row in np.arange(len(x))[checked][(found != nearest)[checked]][:1]:
            raise InputError(
                f"{node.label()!r} has no interval for {x[row]:g} in {row_name(table.index, row)}. "
                "Widen the breaks, as with -Inf and Inf, or give include.lowest=TRUE."
            )
        if cut.as_numbers:
            return (nearest + 1).astype(float)
        return replace(cut.intervals, codes=cut.intervals.codes[nearest])

    def _chosen(self, test: Node, yes: Node, no: Node, table: Table) -> Value:
        """`ifelse`. A branch may be undefined in the rows that do not take it."""
        passes = self.numbers(test, table) != 0
        pairs = [(x, self._operand(x, table)) for x in (yes, no)]
        if any(_is_labels(value) for _, value in pairs):
            texts = [row_texts(_categories(value, x, table)) for x, value in pairs]
            return as_factor(texts[0].where(passes, texts[1]), f"ifelse({test.label()}, ...)")
        chosen = np.where(passes, *(_as_floats(value, x, table) for x, value in pairs))
        return chosen != 0 if all(_is_boolean(value) for _, value in pairs) else chosen

    def _operand(self, node: Node, table: Table) -> Value:
        """A value that may be text. A column of numbers with a stray word is refused."""
        if node.kind == "text":
            return Factor(np.zeros(len(table.index), int), pd.Index([node.value[1:-1]]))
        value = self._value(node, table)
        if isinstance(value, pd.Series) and node not in self._compared:
            as_covariate(value, node.label(), table.index)
            self._compared.add(node)
        return value

    def _as_numeric(self, node: Node, table: Table) -> Array:
        """As in R: a factor gives its levels' positions, and text the numbers that it spells."""
        value = self._value(node, table)
        if node not in self._by_position:
            is_text = node.kind == "call" and node.value in ("as.character", "ifelse")
            is_declared = isinstance(value, pd.Series) and is_categorical(value)
            self._by_position[node] = is_declared or (isinstance(value, Factor) and not is_text)
        if self._by_position[node]:
            return (self._declared(node, table).codes + 1).astype(float)
        if not _is_labels(value):
            return _as_floats(value, node, table)
        factor = _categories(value, node, table)
        numbers = parsed_numbers(factor.levels)[factor.codes]
        for row in np.flatnonzero(np.isnan(numbers))[:1]:
            raise InputError(
                f"{node.label()!r} holds {str(factor.levels[factor.codes[row]])!r} in "
                f"{row_name(table.index, row)}, which is not a number. For the positions of its "
                f"levels write as.numeric(factor({node.label()}, levels=c(...)))."
            )
        return numbers

    def _equal(self, node: Node, table: Table) -> Mask:
        left, right = sorted(node.operands, key=lambda each: each.kind == "text")
        if right.kind == "text":
            return self._among(node, left, right, table)
        pairs = [(each, self._operand(each, table)) for each in (left, right)]
        if not any(_is_labels(value) for _, value in pairs):
            return np.equal(*(_as_floats(value, each, table) for each, value in pairs))
        for column, constant in ((left, right), (right, left)):
            if not constant.variables():
                return self._among(node, column, constant, table)
        first, second = (row_texts(_categories(value, each, table)) for each, value in pairs)
        return (first == second).to_numpy()

    def _among(self, node: Node, column: Node, constants: Node, table: Table) -> Mask:
        value, wanted = self._value(column, table), as_tuple(self._setting(constants, table))
        if isinstance(value, Factor):
            value = row_texts(value)
        elif not isinstance(value, pd.Series):
            value = pd.Series(_finite(value, column, table))
        if node not in self._compared:
            require_some(value, wanted, column.label())
            self._compared.add(node)
        return among(value, wanted)


def _bare(argument: Node) -> Node:
    return argument.operands[0] if argument.kind == "keyword" else argument


def _arity(name: str) -> int:
    return getattr(_ELEMENTWISE.get(name), "nin", 1)


def _log(x: Array, base: Array | None = None) -> Array:
    if base is None:
        return np.log(x)
    return np.log10(x) / np.log10(base)  # exact at the powers of ten


def _branches(test: Node, yes: Node, no: Node) -> tuple[Node, Node, Node]:
    return test, yes, no


def _combination(operator: str) -> Callable[..., Setting]:
    """The function that an operator is among constants, which may be vectors."""

    def arithmetic(left: Setting, right: Setting) -> Setting:
        values = _ARITHMETIC[operator](*(as_vector("each side", x) for x in (left, right))).tolist()
        return tuple(values) if len(values) > 1 else values[0]

    if operator == "brackets":
        return lambda inner: inner
    return arithmetic if operator in _ARITHMETIC else sequence


def _column(name: str, table: Table) -> pd.Series | Array:
    variable = table.variables[name]
    if not isinstance(variable, Columns):
        return variable
    if len(variable.names) == 1 and isinstance(variable.values, np.ndarray):
        return variable.values[:, 0]
    raise InputError(f"The matrix {name!r} can only be a term by itself.")


def _is_boolean(value: Value) -> bool:
    if isinstance(value, pd.Series):
        return holds_booleans(value)
    return not isinstance(value, Factor) and value.dtype == bool


def _is_labels(value: Value) -> bool:
    return isinstance(value, Factor) or (isinstance(value, pd.Series) and not holds_numbers(value))


def _as_floats(value: Value, node: Node, table: Table) -> Array:
    if isinstance(value, Factor):
        raise InputError(f"{node.label()[:80]!r} gives categories, and numbers are needed here.")
    if isinstance(value, pd.Series):
        return as_numbers(value, node.label(), table.index)
    return np.asarray(value, dtype=float)


def _finite(value: Value, node: Node, table: Table) -> Array:
    numbers = _as_floats(value, node, table)
    if numbers.ndim == 0:
        numbers = np.full(len(table.index), numbers)
    return require_finite(numbers, node.label(), table.index)


def _categories(value: Value, node: Node, table: Table) -> Factor:
    if isinstance(value, Factor):
        return value
    series = value if isinstance(value, pd.Series) else pd.Series(_finite(value, node, table))
    return as_factor(series, node.label())


def _named(values: Array, label: str) -> Columns:
    if values.ndim == 1:
        return Columns(values[:, None], (label,))
    return Columns(values, tuple(f"{label}[{j + 1}]" for j in range(values.shape[1])))


def _unknown_call(node: Node) -> InputError:
    if node.value in _CALLS:
        count = "one argument" if _arity(node.value) == 1 else "two arguments"
        return InputError(f"{node.label()[:80]!r}: {node.value} takes {count}.")
    return InputError(
        f"A formula cannot call {node.spelling or node.value!r} here. It knows {', '.join(_CALLS)}."
        + suggestion(node.value, _CALLS)
    )
