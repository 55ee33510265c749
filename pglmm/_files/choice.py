"""Finding what was asked for: a column by its name, and one table among several."""

import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from pglmm._errors import DataWarning, InputError, listing, suggestion


@dataclass(frozen=True)
class Request:
    """The columns that a command needs, in any letter case. Each liberty taken goes to `note`."""

    columns: Collection[str]
    note: Callable[[str], None]


def spelling(name: str, known: Iterable[str]) -> str:
    """The one known name that differs from `name` in letter case at most; or else `name`."""
    folded = name.casefold()
    matches = [each for each in known if each.casefold() == folded]
    if name in matches or not matches:
        return name
    if len(matches) > 1:
        raise InputError(f"There is no column {name!r}. It could be any of {listing(matches)}.")
    return matches[0]


def choose(
    whole: str,
    part: str,
    titles: list[str],
    offered: Iterable[str],
    headers: Callable[[str], Iterable[Iterable[str]]],
    sheet: str | None,
    request: Request | None,
) -> str:
    """The title `sheet`, the only one `offered`, or the only one with the requested columns.

    `whole` and `part` word the messages. `headers` gives each row that may be a table's names.
    """
    if not titles:
        raise InputError(f"The {whole} has no {part}.")
    if sheet is not None:
        if sheet not in titles:
            hint = suggestion(sheet, titles) or f" Its {part}s are {listing(titles)}."
            raise InputError(f"The {whole} has no {part} {sheet!r}.{hint}")
        return sheet
    used = list(offered)
    if len(used) <= 1:
        return (used or titles)[0]
    if request is not None and request.columns:
        wanted = {name.casefold() for name in request.columns}
        with warnings.catch_warnings():  # the chosen table gives its own when it is read
            warnings.simplefilter("ignore", DataWarning)
            fitting = [
                title
                for title in used
                if any(wanted.issubset(map(str.casefold, names)) for names in headers(title))
            ]
        if len(fitting) == 1:
            request.note(
                f"The {part} {fitting[0]!r} is used, since no other has the model's columns."
            )
            return fitting[0]
        used = fitting or used
    raise InputError(
        f"The {whole} has several {part}s: {listing(used)}. Choose one, as in sheet={used[0]!r}."
    )
