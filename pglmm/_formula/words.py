"""The bare words of a formula that are not columns: T, F, Inf and the names of contrasts."""

from collections.abc import Container
from dataclasses import replace

from pglmm._formula.syntax import Node

# Settings that are true or false, and so are never a column.
_SWITCHES = (
    *("raw", "simple", "center", "scale", "intercept", "na.rm", "drop", "lex.order"),
    *("ordered", "labels", "right", "include.lowest", "ordered_result"),
)
_OF_COLUMNS = ("cbind", "Surv", "strata", "interaction", "pmin", "pmax")
_LOGICAL_OPERATORS = ("==", "!=", "&", "|")


def resolved(node: Node, columns: Container[str] | None, call: str = "") -> Node:
    """The tree with those words as constants. One of `columns` wins; None may hold any name.

    T and F are constants only where a truth value makes sense, so that a missing column of
    that name is still reported.
    """
    if not node.operands:
        return node
    call = node.value if node.kind == "call" else call  # the innermost
    operands = []
    for position, operand in enumerate(node.operands):
        if node.kind == "call" and node.value == "C" and position == 1:
            operand = _contrast(operand)
        elif operand.kind == "name" and call:
            operand = _constant(operand, node, position, columns, call == "c")
        operands.append(resolved(operand, columns, call))
    return replace(node, operands=tuple(operands))


def _contrast(node: Node) -> Node:
    """The second argument of C: `sum`, `contr=contr.sum`, `contr.sum(3)` or `Treatment("b")`."""
    if node.kind == "keyword" and node.value == "contr":
        return replace(node, operands=(_contrast(node.operands[0]),))
    if node.kind == "call" and len(node.operands) == 1:
        (only,) = node.operands
        if node.value == "Treatment":
            level = only.operands if only.kind == "keyword" else (only,)
            return Node("keyword", "ref", level, node.label())
        if node.value.startswith("contr.") and only.kind == "number":
            return Node("word", node.value, spelling=node.label())
    return Node("word", node.value) if node.kind == "name" else node


def _constant(
    name: Node, parent: Node, position: int, columns: Container[str] | None, in_vector: bool
) -> Node:
    keyword = parent.value if parent.kind == "keyword" else None
    is_free = columns is not None and name.value not in columns
    if name.value in ("Inf", "np.inf") and (is_free or in_vector):
        return Node("number", "inf", spelling=name.value)
    is_setting = parent.kind == "call" and position > 0 and parent.value not in _OF_COLUMNS
    takes_truth = is_setting or parent.value in (*_LOGICAL_OPERATORS, "c", "yes", "no", "ref")
    if name.value in ("T", "F") and (keyword in _SWITCHES or (is_free and takes_truth)):
        return Node("logical", name.value)
    return name
