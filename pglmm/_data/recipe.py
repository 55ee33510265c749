"""What decides a design: plain values, and the complete rows of the columns that it reads."""

from dataclasses import dataclass
from typing import Literal, TypedDict

import numpy as np

from pglmm._data.table import Data, Table
from pglmm._data.units import Coding
from pglmm._data.values import row_name
from pglmm._errors import InputError
from pglmm._formula.terms import read_formula

OFFSET, WEIGHTS = "(offset)", "(weights)"  # the table's names for arrays given beside the data

_Role = Literal["offset", "weights"]


@dataclass(frozen=True)
class Recipe:
    """Everything but the data that decides a design. All are plain values."""

    formula: str
    family: str
    link: str
    covar: str | None = None
    rank: int = 1  # for covar="factor"
    offset: str | None = None
    weights: str | None = None
    dot: tuple[str, ...] = ()
    full_rank: bool = False
    grouped: bool = False  # only in fits of format version 1
    survival: dict[str, object] | None = None
    aliased: tuple[str, ...] = ()  # fixed effects to drop
    whole_terms: bool = False
    heredity: bool = False
    selects_slopes: bool = False  # then those two apply to the bar terms too
    inflation: str | None = None  # its formula
    legacy: bool = False  # saved in format version 1, whose reading of some inputs was wrong

    @property
    def coding(self) -> Coding:
        return Coding(self.whole_terms, self.heredity)

    @property
    def random_coding(self) -> Coding:
        return self.coding if self.selects_slopes else Coding()


class Roles(TypedDict, total=False):
    """The fields of a `Recipe` that name columns of the table."""

    offset: str
    weights: str
    dot: tuple[str, ...]


def read_data(
    formula: str,
    data: object,
    offset: object,
    weights: object,
    missing: str,
    inflation: str | None = None,
) -> tuple[Table, Roles, list[str]]:
    """The complete rows of the columns that a model reads, what `Recipe` needs, and notes."""
    container = Data(data)
    roles: dict[_Role, str] = {}
    extra: dict[str, object] = {}
    given: list[tuple[_Role, str, object]] = [
        ("offset", OFFSET, offset),
        ("weights", WEIGHTS, weights),
    ]
    for role, name, value in given:
        if value is not None:
            roles[role] = value if isinstance(value, str) else name
            extra |= {} if isinstance(value, str) else {name: value}
    others = [name for name in container.names if name not in roles.values()]
    parsed = read_formula(formula, others, container.names, inflation)
    container.require(parsed.removed)
    names = [*parsed.variables(), *(name for name in roles.values() if name not in extra)]
    table, notes = complete_rows(container.table(dict.fromkeys(names), extra), missing)
    fields = Roles(dot=parsed.dot)
    for role, name in roles.items():
        fields[role] = name
    return table, fields, notes


def complete_rows(table: Table, missing: str) -> tuple[Table, list[str]]:
    """A copy without the rows that have missing values, and a note if there were any."""
    masks, n = table.missing(), len(table.index)
    if n == 0:
        raise InputError("The data has no rows.")
    if not masks:
        return table.copy(), []
    lost = np.any(list(masks.values()), axis=0)
    worst = sorted(masks, key=lambda name: -masks[name].sum())
    counts = ", ".join(f"{name}: {masks[name].sum()}" for name in worst[:20])
    counts += f", and {len(worst) - 20} more columns" * (len(worst) > 20)
    if missing == "raise":
        raise InputError(
            f"There are missing values ({counts}), first in {row_name(table.index, lost.argmax())}."
            " Fill them in, or pass missing='drop'."
        )
    if lost.all():
        raise InputError(f"Every row has a missing value ({counts}). Leave the worst columns out.")
    note = f"Dropped {lost.sum()} of {n} rows with missing values ({counts})."
    return table.take(np.flatnonzero(~lost)), [note]
