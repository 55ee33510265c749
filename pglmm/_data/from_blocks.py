"""Build a `Design` from a response, a matrix of covariates and named blocks."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pglmm import _limits as limits
from pglmm._data.design import Coefficients, Design, RandomDesign, Rows, assemble, prepare
from pglmm._data.encode import Encoded, encode
from pglmm._data.known import Known
from pglmm._data.recipe import OFFSET
from pglmm._data.response import Response, read_response
from pglmm._data.table import Columns, Data, Table, as_columns
from pglmm._data.transforms import Evaluator
from pglmm._data.units import Units
from pglmm._data.values import row_name
from pglmm._errors import InputError, listing, suggestion
from pglmm._formula.syntax import Node
from pglmm._formula.terms import Terms
from pglmm._model.covariance import Block, Covariance
from pglmm._model.groups import Groups
from pglmm._model.likelihoods import LIKELIHOODS, Likelihood
from pglmm._model.matrices import dense
from pglmm._model.problem import RandomTerm
from pglmm._types import Array, Indices, Matrix

_EFFECT = "effect"


@dataclass(frozen=True)
class BlockRecipe:
    """Everything but the data that decides a design. All are plain values."""

    blocks: tuple[str, ...]
    family: str
    link: str
    intercept: bool = True
    scale_blocks: bool = False


def _key(block: str) -> str:
    """The table's name for a block, which may itself be called X, like the chromosome."""
    return f"block {block}" if block in ("y", "X", OFFSET) else block


def _by_name(blocks: object) -> dict[str, object]:
    if not isinstance(blocks, Mapping):
        raise InputError(
            "blocks must be a mapping from names to matrices, such as {'gene': G}, not "
            f"{type(blocks).__name__}."
        )
    named = {str(name): value for name, value in blocks.items()}
    if len(named) < len(blocks):
        raise InputError("Two blocks have the same name as text, such as 1 and '1'. Rename one.")
    return named


def _table(given: dict[str, object], blocks: dict[str, object], argument: str) -> Table:
    """What is not None, on one index."""
    values = {name: value for name, value in given.items() if value is not None}
    values |= {_key(name): value for name, value in blocks.items()}
    table = Data(values, argument).table(values)
    for name in blocks:
        if not isinstance(table.variables[_key(name)], Columns):
            raise InputError(
                f"The block {name!r} is a vector, and must be a matrix. For the labels of groups, "
                "pass pandas.get_dummies(labels); for one column of numbers, reshape it to (n, 1)."
            )
    if "X" in values:
        table.variables["X"] = as_columns("X", table.variables["X"])
    return table


def read_blocks(
    y: object, X: object, blocks: object, offset: object
) -> tuple[Table, tuple[str, ...]]:
    """A copy of the data, which must be complete, and the names of the blocks."""
    named = _by_name(blocks)
    if not named:
        raise InputError("blocks is empty. Give at least one matrix, such as {'gene': G}.")
    if y is None:
        raise InputError("y is None; it needs a value for each row.")
    table = _table({"y": y, "X": X, OFFSET: offset}, named, "data")
    if len(table.index) == 0:
        raise InputError("The data has no rows.")
    for name, mask in table.missing().items():
        raise InputError(
            f"{name!r} has missing values in {mask.sum()} of {len(mask)} rows, first in "
            f"{row_name(table.index, mask.argmax())}. Fill them in, or drop those rows from y, X "
            "and every block."
        )
    return table.take(np.arange(len(table.index))), tuple(named)


class BlockSource:
    """The blocks of a fit, and how new rows of them are read."""

    is_blocks = True
    known: Mapping[str, Known] = {}

    def __init__(self, recipe: BlockRecipe, table: Table) -> None:
        self._recipe, self.table = recipe, table
        self.evaluator = Evaluator()
        self.faults = self.evaluator.faults
        self.fixed_columns: Indices = np.arange(0)
        fixed = [str(int(recipe.intercept)), *["X"] * ("X" in table.variables)]
        self.text = f"y ~ {' + '.join(fixed)} + blocks({', '.join(recipe.blocks)})"

    def recipe(self) -> dict[str, object]:
        return asdict(self._recipe)

    def fixed(self, table: Table) -> Encoded:
        terms = ((Node("name", "X"),),) * ("X" in self.table.variables)
        return encode(Terms(self._recipe.intercept, terms), table, self.evaluator)

    def offset(self, table: Table) -> Array:
        if OFFSET not in table.variables:
            return np.zeros(len(table.index))
        return self.evaluator.numbers(Node("name", OFFSET), table)

    def block(self, name: str, table: Table) -> Columns:
        """A block as it enters the model, with its columns in the order of the fit."""
        columns = self.evaluator.evaluate(Node("name", _key(name)), table)
        assert isinstance(columns, Columns)
        if not self._recipe.scale_blocks or not columns.names:
            return columns
        return Columns(columns.values / np.sqrt(len(columns.names)), columns.names)

    def rows(
        self,
        newdata: object,
        offset: object,
        slopes: bool,
        groups: bool,
        alive: list[str] | None = None,
    ) -> Rows:
        """Encode new rows. Blocks that are not `alive` have no variance, and need not be given."""
        X, blocks = self._split(newdata)
        used = list(self._recipe.blocks if alive is None else alive) * slopes
        self._check_new(X, blocks, offset, used)
        whole = _table({"X": X, OFFSET: offset}, blocks, "new data")
        needed = {"X", OFFSET, *map(_key, used)}
        lost = [mask for name, mask in whole.missing().items() if name in needed]
        complete = ~np.any([np.zeros(len(whole.index), dtype=bool), *lost], axis=0)
        table = whole.take(np.flatnonzero(complete))
        random: list[tuple[Matrix, Indices]] = []
        for name in self._recipe.blocks * slopes:
            if name in used:
                values = self.block(name, table).values
            else:
                width = self.table.variables[_key(name)].values.shape[1]
                values = sparse.csc_array((len(table.index), width))
            random.append((values, np.zeros(0, dtype=int)))
        fixed = self.fixed(table).select(self.fixed_columns).values
        return Rows(whole.index, complete, fixed, self.offset(table), random)

    def _split(self, newdata: object) -> tuple[object, dict[str, object]]:
        """X and the blocks, from X alone, from a mapping of both, or from a flat mapping."""
        if not isinstance(newdata, Mapping):
            return newdata, {}
        rest = {name: value for name, value in newdata.items() if name != "X"}
        if list(rest) == ["blocks"] and (
            isinstance(rest["blocks"], Mapping) or "blocks" not in self._recipe.blocks
        ):
            return newdata.get("X"), _by_name(rest["blocks"])
        return newdata.get("X"), _by_name(rest)

    def _check_new(
        self, X: object, blocks: dict[str, object], offset: object, used: list[str]
    ) -> None:
        known = self._recipe.blocks
        for name in sorted(blocks.keys() - set(known)):
            raise InputError(f"The model has no block {name!r}." + suggestion(name, known))
        if absent := [name for name in used if name not in blocks]:
            raise InputError(f"This needs the new rows of {listing(absent)}. Pass them in blocks=.")
        for label, key, value in (("X", "X", X), ("offset", OFFSET, offset)):
            if value is None and key in self.table.variables:
                raise InputError(f"The fit was given an {label}. Pass it for the new rows too.")
            if value is not None and key not in self.table.variables:
                raise InputError(f"The fit was given no {label}, so predict takes only blocks=.")
        if X is None and offset is None and not blocks:
            raise InputError("There are no new rows. Pass X, or the new rows of a block.")


def build_block_design(recipe: BlockRecipe, table: Table) -> Design:
    """Check and standardise a table from `read_blocks`."""
    source, likelihood = BlockSource(recipe, table), LIKELIHOODS[recipe.family, recipe.link]
    n = len(table.index)
    response = read_response(Node("name", "y"), table, source.evaluator, likelihood, np.ones(n))
    fixed = prepare(source.fixed(table), response.weights, centre=recipe.intercept, full_rank=True)
    source.fixed_columns = fixed.kept
    blocks = {name: source.block(name, table) for name in recipe.blocks}
    one_group = Groups(np.zeros(n, dtype=np.intp), 1)
    random = [_random_term(name, each, response, one_group) for name, each in blocks.items()]
    terms = [term for _, term in random]
    for name, term in zip(blocks, terms, strict=True):
        _check_identified(name, term, response, likelihood)
    if any(term.groups.count == 1 for term in terms):
        width = sum(len(each.names) for each in blocks.values())
        limits.check_array(n * width, "The blocks side by side", "Use fewer blocks or columns.")
    given = [(each.values, np.zeros(0, dtype=int)) for each in blocks.values()]
    rows = Rows(table.index, np.ones(n, bool), fixed.encoded.values, source.offset(table), given)
    notes = _twins(recipe.blocks, terms)
    return assemble(source, likelihood, response, rows, fixed, random, notes=notes)


def _random_term(
    name: str, block: Columns, response: Response, one_group: Groups
) -> tuple[RandomDesign, RandomTerm]:
    """The block, scaled so that its variance is what it adds to that of an average row."""
    values = block.values
    squares = (values * values).sum(axis=1, dtype=float)
    size = float(np.sqrt(np.average(squares, weights=response.weights)))
    if not size > 0:
        raise InputError(f"The block {name!r} holds only zeros, so it has no variance. Drop it.")
    width = len(block.names)
    Z: Array
    if values.astype(bool).sum(axis=1, dtype=int).max() == 1:
        entries = sparse.coo_array(values)
        entries.eliminate_zeros()
        codes = np.zeros(values.shape[0], dtype=np.intp)
        codes[entries.row] = entries.col
        Z, groups = values.sum(axis=1, dtype=float)[:, None], Groups(codes, width)
    else:
        limits.check_array(
            width * max(width, values.shape[0]),
            f"The block {name!r}",
            "Give a matrix F with fewer columns and the same F F'.",
        )
        Z, groups = dense(values), one_group
    effects = Coefficients(
        (_EFFECT,), (_EFFECT,), sparse.csr_array([[1 / size]]), np.zeros(1, dtype=bool),
        (_EFFECT,), Units.single([_EFFECT]),
    )  # fmt: skip
    term = RandomTerm(Z / size, groups, Covariance([Block("identity", Z.shape[1])]))
    return RandomDesign(name, pd.Index(block.names, name=name), effects), term


def _check_identified(
    name: str, term: RandomTerm, response: Response, likelihood: Likelihood
) -> None:
    is_noise = term.groups.sizes.max() == 1 and np.ptp(np.abs(term.Z)) < 1e-12
    if is_noise and response.trials.max() == 1 and likelihood.support != "counts":
        raise InputError(
            f"The block {name!r} has one column for each row, so its variance is not identified "
            f"for this {likelihood.family} response. Drop it."
        )


def _twins(names: tuple[str, ...], terms: list[RandomTerm]) -> list[str]:
    """A note on blocks whose Z Z' are proportional: those agree on any vector."""
    probe = np.random.default_rng(0).standard_normal((len(terms[0].Z), 3))
    projected = [term.groups.cross(term.Z, probe).reshape(-1, 3) for term in terms]
    marks = np.array([(each**2).sum(axis=0) for each in projected])
    order = np.argsort(marks[:, 0], kind="stable")
    same = (np.abs(np.diff(marks[order], axis=0)) <= 1e-9 * marks[order[1:]]).all(axis=1)
    return [
        f"The blocks {listing(names[i] for i in sorted(run))} are identical, up to their scale or "
        "the order of their columns, so their variances cannot be told apart. Keep one."
        for run in np.split(order, np.flatnonzero(~same) + 1)
        if len(run) > 1
    ]
