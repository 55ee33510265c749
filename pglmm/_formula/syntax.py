"""The grammar of formulas: text to a tree, with R's precedence. Nothing is evaluated here."""

import re
from dataclasses import dataclass, field

from pglmm import _limits as limits
from pglmm._errors import InputError

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))
    | (?P<name>(?:\w+::(?=[\w.]+\s*\())?(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*)
    | `(?P<quoted>(?:[^`\\]|\\.)+)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<operator>\*\*|\|\||%in%|[<>=!]=|[-+*/^:|~(),=<>.&!])
    | (?P<other>\S[\w.]*)
    )""",
    re.VERBOSE,
)
_COMPARISONS = ("==", "!=", "<", ">", "<=", ">=")
_NOT, _SUM, _SIGN = 4, 6, 10
_PRECEDENCE = {
    **{"~": 1, "|": 2, "||": 2, "&": 3, **dict.fromkeys(_COMPARISONS, 5), "+": _SUM, "-": _SUM},
    **{"*": 7, "/": 7, "%in%": 8, ":": 9, "^": 11, "**": 11},
}
_TRUTH_VALUES = ("TRUE", "True", "FALSE", "False")
_PREFIX = re.compile(r"^(?:(?:base|stats|splines|survival)::|np\.)")
_SYNONYMS = {
    **{"as.factor": "factor", "as.ordered": "ordered", "as.double": "as.numeric"},
    **{"np.where": "ifelse", "np.minimum": "pmin", "np.maximum": "pmax", "np.absolute": "abs"},
    # NumPy's own: R has no such function, or one that divides by n - 1.
    **{name: name for name in ("np.power", "np.square", "np.std", "np.var")},
}
_PATSY_CONTRASTS = ("Treatment", "Sum", "Helmert", "Poly")


@dataclass(frozen=True)
class Node:
    """A constant (`kind` is number, logical, text or word), a name, a dot, or an operation
    (call, keyword, brackets, sign, not, sum or binary).

    A sum's operands are all `sign` nodes, so a long sum does not make a deep tree.
    """

    kind: str
    value: str = ""
    operands: tuple["Node", ...] = ()
    spelling: str = field(default="", compare=False)  # as written, if `value` is a synonym

    def label(self) -> str:
        """The text that names this in results: tidy spacing, and no backticks."""
        parts = [operand.label() for operand in self.operands]
        match self.kind:
            case "call" | "brackets":
                return f"{self.spelling or self.value}({', '.join(parts)})"
            case "keyword":
                return self.spelling or f"{self.value}={parts[0]}"
            case "sign" | "not":
                return self.value + parts[0]
            case "sum":
                return " ".join([parts[0][1:], *(f"{part[0]} {part[1:]}" for part in parts[1:])])
            case "binary":
                tight = self.value in ("/", "^", "**", ":")
                return (self.value if tight else f" {self.value} ").join(parts)
        return self.spelling or self.value

    def variables(self) -> list[str]:
        """The columns that this reads."""
        if self.kind == "name":
            return [self.value]
        return [name for operand in self.operands for name in operand.variables()]


def quoted(name: str) -> str:
    """A column's name as a formula must spell it."""
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"


def unescaped(text: str) -> str:
    """The name that is spelt so between backticks."""
    return re.sub(r"\\([`\\])", r"\1", text)


def parse(text: str) -> Node:
    """The tree of a formula."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as 'y ~ x + (1 | g)', not {type(text)}.")
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"The formula has {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}. "
            "Use '.' or a matrix for many columns."
        )
    parser = _Parser(text.rstrip())
    tree = parser.expression(0, 0)
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            (str(m.lastgroup), m[m.lastgroup or 0], m.start(m.lastgroup or 0))
            for m in _TOKEN.finditer(text)
        ]
        self.tokens += [("operator", "", len(text))] * 2
        self.at = 0

    def operator(self, ahead: int = 0) -> str | None:
        kind, value, _ = self.tokens[self.at + ahead]
        return value if kind == "operator" else None

    def fail(self, problem: str) -> InputError:
        position = self.tokens[self.at][2]
        near = self.text[max(position - 25, 0) : position + 25]
        return InputError(f"Cannot read the formula near {near!r}: {problem}")

    def expect(self, wanted: str) -> None:
        if self.operator() != wanted:
            raise self.unexpected(after_term=True)
        self.at += 1

    def unexpected(self, after_term: bool) -> InputError:
        kind, value, _ = self.tokens[self.at]
        if kind == "other":
            return self.fail(f"{value[:40]!r} is not understood. Put an odd name in `backticks`.")
        if value == "" and kind == "operator":
            return self.fail("a bracket is not closed." if after_term else "it ends too early.")
        if after_term and (kind != "operator" or value in "(."):
            before = self.tokens[self.at - 1][1]
            return self.fail(
                f"there is no operator between {before[:40]!r} and {value[:40]!r}. Join terms "
                "with '+', or put a name that has spaces in `backticks`."
            )
        return self.fail(f"{value!r} is out of place.")

    def expression(self, least: int, depth: int) -> Node:
        left = self.primary(depth)
        while (precedence := _PRECEDENCE.get(self.operator() or "", 0)) > least:
            depth += 1
            if precedence == _SUM:
                operands = [Node("sign", "+", (left,))]
                while (sign := self.operator()) in ("+", "-"):
                    self.at += 1
                    operands.append(Node("sign", str(sign), (self.expression(_SUM, depth),)))
                left = Node("sum", "", tuple(operands))
            else:
                operator = str(self.operator())
                self.at += 1
                right = self.expression(precedence - (operator in ("^", "**")), depth)
                left = Node("binary", operator, (left, right))
        return left

    def primary(self, depth: int) -> Node:
        if depth > limits.FORMULA_DEPTH:
            raise self.fail(f"it is nested more than {limits.FORMULA_DEPTH} deep.")
        kind, value, _ = self.tokens[self.at]
        if kind == "other" or (kind == "operator" and value not in ("(", "+", "-", ".", "!")):
            raise self.unexpected(after_term=False)
        self.at += 1
        if kind == "quoted":
            return Node("name", unescaped(value))
        if kind == "name" and self.operator() == "(":
            return self.call(value, depth + 1)
        if kind == "name" and value in _TRUTH_VALUES:
            return Node("number", "1" if value[0] == "T" else "0")
        if kind != "operator":
            return Node(kind, value)
        if value == ".":
            return Node("dot", ".")
        if value == "(":
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return Node("brackets", "", (inner,))
        if value == "!":
            return Node("not", value, (self.expression(_NOT, depth + 1),))
        return Node("sign", value, (self.expression(_SIGN, depth + 1),))

    def call(self, written: str, depth: int) -> Node:
        if written in _PATSY_CONTRASTS and self.operator(1) == ")":
            self.at += 2
            return Node("word", written, spelling=f"{written}()")
        bare = _PREFIX.sub("", written)
        function = _SYNONYMS.get(written) or _SYNONYMS.get(bare, bare)
        return Node("call", function, self.arguments(function, depth), written)

    def argument(self, function: str, keyword: str, depth: int) -> Node:
        """TRUE by itself stays a truth value, since `center=TRUE` is not `center=1`.

        In arithmetic, in poly and as a reference it is the number, as coefficients' names spell it.
        """
        kind, value, _ = self.tokens[self.at]
        is_alone = kind == "name" and self.operator(1) in (",", ")")
        is_number = function == "poly" or (function in ("C", "factor") and keyword == "ref")
        if is_alone and value in _TRUTH_VALUES and not is_number:
            self.at += 1
            return Node("logical", value)
        return self.expression(0, depth)

    def arguments(self, function: str, depth: int) -> tuple[Node, ...]:
        found: list[Node] = []
        while not found or self.operator() == ",":
            self.at += 1
            kind, name, _ = self.tokens[self.at]
            if kind == "name" and self.operator(1) == "=":
                self.at += 2
                found.append(Node("keyword", name, (self.argument(function, name, depth),)))
            else:
                found.append(self.argument(function, "", depth))
        self.expect(")")
        return tuple(found)
