"""Column names as the user typed them, put into the file's letter case."""

import argparse
import re
from collections.abc import Mapping

from pglmm._files.choice import spelling
from pglmm._files.read import TableFile
from pglmm._formula.syntax import quoted, unescaped
from pglmm._formula.terms import read_formula

# Text in quotes and a level in square brackets match first, so that they are passed over. A word
# before a bracket, a lone '=' or '::' is a function, a keyword or a package.
_NAME = re.compile(
    r"""
      "[^"]*" | '[^']*' | \[[^\]]*\]
    | `(?P<quoted>(?:[^`\\]|\\.)+)`
    | (?P<bare>[\w.]++)(?!\s*(?:\(|=(?!=)|::))
    | [\w.]+
    """,
    re.VERBOSE,
)


def in_file_case(arguments: argparse.Namespace, file: TableFile) -> argparse.Namespace:
    """The arguments of a fit, as if each column had been spelt as the file spells it."""
    given = dict(vars(arguments))
    for role in ("weights", "offset"):
        if role in given:
            given[role] = file.spelt(given[role])
    formula = read_formula(arguments.formula, file.names, file.names, given.get("inflation"))
    own = {name: file.spelt(name) for name in (*formula.variables(), *formula.removed)}
    for text in {"formula", "inflation"} & given.keys():
        given[text] = _respelt(given[text], own)
    for flag in ("fixef_no_pen", "ranef_no_pen"):
        if flag in given:
            given[flag] = [_term(term, file, list(own.values())) for term in given[flag]]
    return argparse.Namespace(**given)


def _term(term: str, file: TableFile, variables: list[str]) -> str:
    """A term's label has no backticks, so a whole label may be one name with spaces."""
    if spelling(term, variables) in variables:
        return file.spelt(term)
    words = (match["bare"] for match in _NAME.finditer(term) if match["bare"])
    own = {word: file.spelt(word) for word in words if spelling(word, variables) in variables}
    return _respelt(term, own)


def _respelt(text: str, own: Mapping[str, str]) -> str:
    def replace(match: re.Match[str]) -> str:
        name = match["bare"] or unescaped(match["quoted"] or "")
        if own.get(name, name) == name:
            return match[0]
        return own[name] if match["bare"] else quoted(own[name])

    return _NAME.sub(replace, text)
