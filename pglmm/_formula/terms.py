"""What a formula means: its response, fixed terms, offsets and bar terms."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from pglmm import _limits as limits
from pglmm._errors import InputError
from pglmm._formula.syntax import Node, parse
from pglmm._formula.words import resolved

Term = tuple[Node, ...]  # the product of these

# The calls that read their columns as labels. All but `interaction` have one column, the first.
_LABEL_CALLS = ("factor", "C", "relevel", "ordered", "as.character", "interaction")


def term_label(term: Term) -> str:
    return ":".join(factor.label() for factor in term)


def unordered(label: str) -> str:
    """One spelling for a:b and b:a, which are the same term or grouping factor."""
    return ":".join(sorted(label.split(":")))


@dataclass(frozen=True)
class Terms:
    """A sum of terms, in R's order: main effects first."""

    intercept: bool
    terms: tuple[Term, ...]

    def variables(self) -> list[str]:
        return [name for term in self.terms for factor in term for name in factor.variables()]


@dataclass(frozen=True)
class Bar:
    """``(effects | group)``, or with ``||``."""

    effects: Terms
    group: Term
    diagonal: bool


@dataclass(frozen=True)
class Formula:
    response: Node
    fixed: Terms
    offsets: tuple[Node, ...]
    bars: tuple[Bar, ...]
    dot: tuple[str, ...]  # the columns that '.' stands for
    removed: tuple[str, ...]  # the columns named after a minus sign
    strata: tuple[Node, ...] = ()  # each combination of their levels has its own baseline hazard
    inflation: Terms = Terms(False, ())  # of the zeros

    @property
    def is_survival(self) -> bool:
        return _is_surv(self.response)

    def fixed_variables(self) -> list[str]:
        others = (*self.offsets, *self.strata)
        own = self.fixed.variables() + self.inflation.variables()
        return own + [name for node in others for name in node.variables()]

    def random_variables(self) -> list[str]:
        return [name for bar in self.bars for name in bar.effects.variables()]

    def group_variables(self) -> list[str]:
        return [name for bar in self.bars for node in bar.group for name in node.variables()]

    def variables(self) -> list[str]:
        """Every column that the model reads, once each."""
        used = self.response.variables() + self.fixed_variables() + self.random_variables()
        return list(dict.fromkeys(used + self.group_variables()))

    def nodes(self) -> list[Node]:
        """Every expression that is evaluated: all but the grouping factors."""
        parts = (self.fixed, self.inflation, *(bar.effects for bar in self.bars))
        factors = (node for part in parts for term in part.terms for node in term)
        return list(dict.fromkeys([self.response, *self.offsets, *self.strata, *factors]))

    def label_variables(self) -> list[str]:
        """The columns that a call, `strata` or a comparison with text reads as labels."""
        found = [*self.strata, *(each for node in self.nodes() for each in _read_as_labels(node))]
        return list(dict.fromkeys(node.value for node in found if node.kind == "name"))


def _read_as_labels(node: Node) -> Iterator[Node]:
    if node.kind == "call" and node.value in _LABEL_CALLS:
        yield from node.operands if node.value == "interaction" else node.operands[:1]
    elif node.kind == "binary" and node.value in ("==", "!=", "%in%"):
        for side, other in (node.operands, node.operands[::-1]):
            values = other.operands if other.kind == "call" and other.value == "c" else (other,)
            if any(value.kind == "text" for value in values):
                yield side
    for operand in node.operands:
        yield from _read_as_labels(operand)


def _is_surv(response: Node) -> bool:
    return response.kind == "call" and response.value == "Surv"


def is_survival(text: str) -> bool:
    """Without the data, which the rest of a formula needs."""
    tree = resolved(parse(text), None)
    return tree.kind == "binary" and _is_surv(tree.operands[0])


def read_formula(
    text: str,
    columns: Iterable[str],
    present: Container[str] | None = None,
    inflation: str | None = None,
) -> Formula:
    """Interpret a formula. '.' stands for those of `columns` that have no other role.

    T, F and Inf are R's constants unless they are among the columns that are `present`.
    """
    tree = resolved(parse(text), present)
    if tree.kind != "binary" or tree.value != "~":
        raise InputError("The formula needs a response and '~', as in 'y ~ x + (1 | group)'.")
    response, right = tree.operands
    plain, bars, offsets, strata = [], [], [], list[Node]()
    for signed in _summands(right):
        node = signed.operands[0]
        while node.kind == "brackets":
            node = node.operands[0]
        is_bar = node.kind == "binary" and node.value in ("|", "||")
        is_offset = node.kind == "call" and node.value == "offset" and len(node.operands) == 1
        is_strata = node.kind == "call" and node.value == "strata"
        if (is_bar or is_offset or is_strata) and signed.value == "-":
            raise InputError(f"{node.label()!r} cannot be subtracted in a formula.")
        if is_bar and node is right:
            raise InputError("Put each bar term in brackets, as in 'y ~ x + (1 | group)'.")
        if is_bar:
            bars.append(node)
        elif is_offset:
            offsets.append(node.operands[0])
        elif is_strata:
            strata += node.operands
        else:
            plain.append(signed)

    roles = [response, *offsets, *strata, *(bar.operands[1] for bar in bars)]
    taken = {name for node in roles for name in node.variables()}
    algebra = _Algebra([name for name in columns if name not in taken])
    fixed = algebra.terms_of(Node("sum", "", tuple(plain)))
    parsed = []
    for bar in bars:
        effects = algebra.terms_of(bar.operands[0])
        if not effects.intercept and not effects.terms:
            raise InputError(f"The bar term '({bar.label()})' has no effect in it.")
        parsed += [Bar(effects, group, bar.value == "||") for group in _groups(bar.operands[1])]
    for terms in (fixed, *(bar.effects for bar in parsed)):
        if (response,) in terms.terms:
            raise InputError(f"The response {response.label()!r} is also among the predictors.")
    dot = tuple(algebra.dot) if algebra.used_dot else ()
    removed = tuple(algebra.removed)
    formula = Formula(response, fixed, tuple(offsets), tuple(parsed), dot, removed, tuple(strata))
    if inflation is not None:
        formula = replace(formula, inflation=_inflation(inflation, response, present))
    if formula.is_survival:  # the baseline hazard is the intercept
        return replace(formula, fixed=replace(fixed, intercept=True))
    return formula


def _inflation(text: str, response: Node, present: Container[str] | None) -> Terms:
    own = read_formula(f"`(zeros)` {text}", ["."], present)
    if (
        own.bars
        or own.offsets
        or own.strata
        or own.dot
        or not (own.fixed.intercept or own.fixed.terms)
    ):
        raise InputError(
            "The inflation's formula takes an intercept and named fixed terms, with no bar term, "
            f"offset or '.', but is {text!r}."
        )
    if set(own.fixed.variables()) & set(response.variables()):
        raise InputError(f"The response {response.label()!r} is in the inflation's formula.")
    return own.fixed


def _summands(node: Node) -> Iterator[Node]:
    yield from node.operands if node.kind == "sum" else [Node("sign", "+", (node,))]


def _groups(node: Node) -> list[Term]:
    """The grouping factors of a bar: a/b is a and b:a, as lme4 names them."""
    if node.kind == "brackets":
        return _groups(node.operands[0])
    if node.kind == "call" and node.value == "interaction":
        parts = [_groups(each) for each in node.operands if each.kind != "keyword"]
        if parts and all(len(part) == 1 for part in parts):
            return [tuple(dict.fromkeys(column for part in parts for column in part[0]))]
    keeps_groups = len(node.operands) == 1 or node.value == "relevel"
    if node.kind == "call" and node.value in _LABEL_CALLS and keeps_groups:
        return _groups(node.operands[0])
    if node.kind == "name":
        return [(node,)]
    if node.kind == "binary" and node.value in ("/", ":"):
        outer, inner = map(_groups, node.operands)
        if node.value == "/":
            return outer + [tuple(dict.fromkeys(each + outer[-1])) for each in inner]
        if len(outer) == len(inner) == 1:
            return [tuple(dict.fromkeys(outer[0] + inner[0]))]
    raise InputError(
        f"{node.label()!r} cannot be a grouping factor. After the bar, give a column, a:b or a/b; "
        "for crossed factors write one bar term each."
    )


@dataclass
class _Algebra:
    """R's operators on sets of terms. A term is a set of numbers, one for each distinct factor."""

    dot: Sequence[str]
    used_dot: bool = False
    removed: list[str] = field(default_factory=list)
    work: int = 0
    _numbers: dict[Node, int] = field(default_factory=dict)
    _intercept: bool = True

    def terms_of(self, node: Node) -> Terms:
        self._intercept, self._numbers = True, {}
        found = self._expand(node, 1)
        factors = list(self._numbers)
        terms = (tuple(factors[i] for i in sorted(term)) for term in sorted(found, key=len))
        return Terms(self._intercept, tuple(terms))

    def _single(self, node: Node) -> frozenset[int]:
        return frozenset([self._numbers.setdefault(node, len(self._numbers))])

    def _spend(self, terms: int) -> None:
        self.work += terms
        if self.work > 3 * limits.FORMULA_TERMS or terms > limits.FORMULA_TERMS:
            raise InputError(
                f"The formula expands to more than {limits.FORMULA_TERMS:,} terms. "
                "Use fewer interactions, or pass the columns as one matrix."
            )

    def _expand(self, node: Node, sign: int) -> dict[frozenset[int], None]:
        """The terms, as an ordered set. `sign` is -1 where they are being removed."""
        match node.kind:
            case "name" | "call":
                if node.kind == "call" and node.value == "offset":
                    raise InputError("offset() takes one expression, as a term of its own.")
                if node.kind == "call" and node.value == "strata":
                    raise InputError("strata() is a term of its own, outside the bar terms.")
                if sign < 0:
                    self.removed += node.variables()
                return {self._single(node): None}
            case "dot":
                self.used_dot = True
                self._spend(len(self.dot))
                return dict.fromkeys(self._single(Node("name", name)) for name in self.dot)
            case "number" if float(node.value) in (0, 1):
                self._intercept = (float(node.value) == 1) == (sign > 0)
                return {}
            case "brackets":
                return self._expand(node.operands[0], sign)
            case "sum" | "sign":
                return self._sum(node.operands if node.kind == "sum" else (node,), sign)
            case "binary" if node.value in (":", "*", "/", "^", "**", "%in%"):
                return self._product(node, sign)
            case "binary" if node.value in ("|", "||"):
                raise InputError(f"The bar term '({node.label()})' must be a term of its own.")
        label = node.label()[:80]
        raise InputError(f"{label!r} is not a term. For arithmetic write I({label}).")

    def _sum(self, operands: Sequence[Node], sign: int) -> dict[frozenset[int], None]:
        found: dict[frozenset[int], None] = {}
        for signed in operands:
            if signed.value == "+":
                found.update(self._expand(signed.operands[0], sign))
            else:
                for term in self._expand(signed.operands[0], -sign):
                    found.pop(term, None)
        return found

    def _product(self, node: Node, sign: int) -> dict[frozenset[int], None]:
        left_node, right_node = node.operands
        left = self._expand(left_node, sign)
        if node.value in ("^", "**"):
            power = float(right_node.value) if right_node.kind == "number" else 0.0
            if power not in range(1, limits.INTERACTION_ORDER + 1):
                raise InputError(
                    f"The power in {node.label()[:80]!r} must be a small whole number."
                )
            if len(left) == 1:
                raise InputError(
                    f"In a formula, {node.label()!r} means interactions, and is just "
                    f"{left_node.label()!r}. For the power write I({node.label()})."
                )
            found = left
            for _ in range(int(power) - 1):
                found = found | self._cross(found, left)
            return found
        if node.value == "%in%" and right_node.kind == "call" and right_node.value == "c":
            raise InputError(f"Among terms %in% means nesting. Write I({node.label()[:80]}).")
        right = self._expand(right_node, sign)
        if not left or not right:
            raise InputError(f"{node.label()[:80]!r} is not a term. For arithmetic use I().")
        if node.value == "/":
            return left | self._cross({frozenset().union(*left): None}, right)
        if node.value == "%in%":
            return self._cross(left, {frozenset().union(*right): None})
        crossed = self._cross(left, right)
        return crossed if node.value == ":" else left | right | crossed

    def _cross(
        self, left: dict[frozenset[int], None], right: dict[frozenset[int], None]
    ) -> dict[frozenset[int], None]:
        self._spend(len(left) * len(right))
        if max(map(len, left), default=0) >= limits.INTERACTION_ORDER:
            raise InputError(f"An interaction may have {limits.INTERACTION_ORDER} factors at most.")
        return dict.fromkeys(a | b for a in left for b in right)
