"""The response of a survival model: `Surv(time, event)` or `Surv(start, stop, event)`."""

import re
from dataclasses import replace

import numpy as np

from pglmm._data.response import Response, read_binary
from pglmm._data.table import Table
from pglmm._data.transforms import Evaluator
from pglmm._data.values import row_name
from pglmm._errors import InputError
from pglmm._formula.syntax import Node
from pglmm._types import Array

_EVENT = {
    "yes",
    "y",
    "true",
    "t",
    "event",
    "dead",
    "died",
    "death",
    "deceased",
    "failed",
    "failure",
}
_CENSORED = {
    *("no", "n", "false", "f", "no event", "none", "censored", "censor", "censoring"),
    *("alive", "living", "lived", "survived", "survivor", "survival"),
}
_ARGUMENTS = ("time", "time2", "event")
_FORMS = "Surv(time, event) and Surv(start, stop, event)"
# A stay of no length counts as this share of the shortest: it has a hazard, and next to no risk.
_INSTANT = 1e-4


def read_events(node: Node, table: Table, evaluator: Evaluator, weights: Array) -> Response:
    start, stop, event = _arguments(node)
    starts, times = (_times(each, table, evaluator) for each in (start, stop))
    for row in np.flatnonzero(times < starts)[:1]:
        raise InputError(
            f"{stop.label()!r} is {times[row]:g} in {row_name(table.index, row)}, before that "
            f"row's start at {starts[row]:g}. Correct or drop that row."
        )
    if not (times > starts).any():
        raise InputError(f"No row of {node.label()!r} is followed for any time.")
    instant = _INSTANT * (times - starts)[times > starts].min()
    times = np.maximum(times, instant)
    starts = np.minimum(starts, times - instant)
    response = read_binary(event, table, evaluator, np.ones(len(times)))
    if response.levels is not None:
        response = _by_meaning(response, response.levels, event, evaluator)
    if not response.y @ weights > 0:
        raise InputError(f"{event.label()!r} marks no event, so there is nothing to model.")
    return replace(response, label=node.label(), weights=weights, starts=starts, times=times)


def _arguments(node: Node) -> tuple[Node, Node, Node]:
    """The start, the stop and the event, matched as in R. A lone time is always an event."""
    given = {each.value: each.operands[0] for each in node.operands if each.kind == "keyword"}
    kind = given.pop("type", Node("text", "'right'")).label().strip("'\"")
    by_position = [each for each in node.operands if each.kind != "keyword"]
    open_names = [name for name in _ARGUMENTS if name not in given]
    given |= dict(zip(open_names, by_position, strict=False))
    is_known = (
        len(by_position) <= len(open_names) and "time" in given and given.keys() <= {*_ARGUMENTS}
    )
    if not is_known or kind not in ("right", "counting"):
        raise InputError(
            f"Cannot read {node.label()[:80]!r}. The forms are {_FORMS}, whose arguments R names "
            "time, time2 and event: right censoring only."
        )
    found = [given[name] for name in _ARGUMENTS if name in given]
    start, stop, event, *_ = (
        [Node("number", "0")] * (len(found) < 3) + found + [Node("number", "1")]
    )
    return start, stop, event


def _times(node: Node, table: Table, evaluator: Evaluator) -> Array:
    times = evaluator.numbers(node, table)
    for row in np.flatnonzero(times < 0)[:1]:
        raise InputError(
            f"Survival times must be positive or zero, but {node.label()!r} is "
            f"{times[row]:g} in {row_name(table.index, row)}. Correct or drop that row."
        )
    return times


def _by_meaning(
    response: Response, levels: tuple[str, str], event: Node, evaluator: Evaluator
) -> Response:
    """The later of two levels is the event, unless the words say otherwise."""
    first, second = (" ".join(re.findall(r"[^\W\d_]+", level)).casefold() for level in levels)
    if levels[0] == levels[1]:
        if first not in _EVENT:
            raise InputError(f"The event {event.label()!r} has one level only. Code events as 1.")
        return replace(response, y=np.ones(len(response.y)))
    if second in _CENSORED and first not in _CENSORED:
        if evaluator.legacy:
            evaluator.faults.append(
                f"it took {levels[1]!r} as the event, which inverts the hazard ratios."
            )
            return response
        first, second, levels = second, first, (levels[1], levels[0])
        response = replace(response, y=1 - response.y, levels=levels)
    if not (first or second) or (first in _CENSORED and second in _EVENT):  # numbers, or plain
        return response
    ways = " or ".join(f'Surv(time, {event.label()} == "{level}")' for level in levels[::-1])
    note = (
        f"{levels[1]!r} is taken as the event in {event.label()!r}, and {levels[0]!r} as censored. "
        f"If that is the wrong way round, every hazard ratio is inverted. Say which with {ways}."
    )
    return replace(response, notes=(note,))
