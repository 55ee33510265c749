"""The commands and their options.

An option that is left out is absent from the result, so its default is the library's own.
"""

import argparse
import dataclasses
import re
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any, NoReturn, TypedDict

from pglmm._cli import console
from pglmm._errors import InputError, suggestion
from pglmm._files.choice import Request
from pglmm._files.formats import Layout
from pglmm._files.grid import tidy
from pglmm._files.read import TableFile
from pglmm._options import OptimControl
from pglmm._version import __version__

_EXAMPLES = """\
examples:
  pglmm fit trial.csv "cured ~ dose + (1 | clinic)" --report trial.html
  pglmm select genes.xlsx "basal ~ . + (. | study)" --seed 1 --save basal.pglmm
  pglmm average trial.csv "cured ~ . + (. | clinic)" --report sure.html
  pglmm lasso wide.parquet "y ~ . + (1 | farm)" --family gaussian --json
  pglmm predict basal.pglmm new.csv --type response

exit codes:
  0 done; 1 failed; 2 bad input or options; 3 results written, but not converged;
  130 interrupted; 141 broken pipe
"""
_FITTERS = {
    "select": "select fixed effects and random slopes together",
    "average": "say how probable each term and slope is, averaging over models",
    "fit": "fit one model, without selection",
    "lasso": "select fixed effects among thousands",
}
_FILE = "delimited text, a workbook, Parquet, or a file of Stata, SPSS, SAS or R"
_MOST_SKIPPED = 10**7


class _Repeated(TypedDict):
    metavar: str
    action: str
    type: Callable[[str], str]


_KEPT: _Repeated = {"metavar": "TERM", "action": "append", "type": tidy}
_KEEP_FIXED = "always keep this fixed effect; can be repeated"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # No abbreviations: a new option would break the scripts that use them.
        super().__init__(
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **options,
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[:1].upper()}{message[1:].rstrip('.')}. See {self.prog} --help.")

    def parse_known_args(
        self, args: Iterable[str] | None = None, namespace: Any = None
    ) -> tuple[Any, list[str]]:
        parsed, rest = super().parse_known_args(args, namespace)
        for word in rest[:1]:
            if not word.startswith("--"):
                self.error(f"unexpected {word!r}. Put a formula or a name with spaces in quotes")
            hint = suggestion(word.partition("=")[0], self._option_string_actions)
            raise InputError(f"{self.prog} has no option {word}.{hint}")
        return parsed, rest


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pglmm", description="Penalised generalised linear mixed models.", epilog=_EXAMPLES
    )
    parser.add_argument("--version", action="version", version=f"pglmm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, job: str, usage: str) -> argparse.ArgumentParser:
        example = next(line for line in _EXAMPLES.splitlines() if f"pglmm {name} " in line)
        return commands.add_parser(
            name, help=job, description=f"{job.capitalize()}.", epilog=f"example:\n{example}",
            prog=f"pglmm {name}", usage=f"%(prog)s {usage} [options]",
        )  # fmt: skip

    for name, job in _FITTERS.items():
        own = command(name, job, "FILE FORMULA")
        own.add_argument("file", metavar="FILE", type=_path, help=_FILE)
        own.add_argument(
            "formula", metavar="FORMULA", type=tidy,
            help="in lme4's syntax and in quotes: 'y ~ x + (x | group)'; '.' is all other columns",
        )  # fmt: skip
        _model_options(own, name)
        _output_options(own)
        if name == "average":
            _average_options(own)
        if name == "fit":
            own.add_argument("--reml", action="store_true", help="for a Gaussian response")
        if name in ("select", "lasso"):
            _selection_options(own, name)
        if name in ("select", "fit"):
            _engine_options(own)
        _file_options(own)
    own = command("predict", "predict for new rows from a saved model", "MODEL FILE")
    _predict_options(own)
    _file_options(own)
    return parser


def _model_options(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--family",
        metavar="F",
        help="binomial (default), gaussian, poisson, negative_binomial, ordinal, gamma, beta, "
        "zero_inflated_poisson or zero_inflated_negative_binomial",
    )
    add(
        "--link",
        help="for binomial or ordinal: logit (default) or probit; for binomial also cloglog",
    )
    add("--inflation", metavar="FORMULA", help='for the extra zeros, as in "~ x" (default: "~ 1")')
    if command != "average":
        add(
            "--known-cov", nargs=2, action="append", metavar=("GROUP", "FILE"),
            help="the covariance among a grouping factor's levels: a square table, with their "
            "labels in its header and its first column",
        )  # fmt: skip
        add(
            "--covar", metavar="C",
            help="unstructured, independent, identity or factor (default: independent from 10 "
            "random slopes up, else unstructured)",
        )  # fmt: skip
    add("--weights", metavar="COLUMN", type=tidy, help="prior weights, or binomial trials")
    add("--offset", metavar="COLUMN", type=tidy, help="added to the linear predictor")
    add("--missing", metavar="HOW", help="rows with missing values: drop (default) or raise")
    add("--seed", metavar="N", type=int, help="for a repeatable fit (default: drawn, and shown)")
    if command in ("select", "fit"):
        add("--r", metavar="N", type=int, help="factors of --covar factor (default: estimated)")
    if command != "lasso":
        add(
            "--cut-num", metavar="N", type=int,
            help="intervals of the baseline hazard, for 'Surv(time, event) ~ ...' (default: 8)",
        )  # fmt: skip


def _output_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", default=False, help="print JSON in place of the summary")
    add("--save", metavar="MODEL", type=_path, default=None, help="save the model, with its data")
    add("--report", metavar="HTML", type=_path, default=None, help="write a report with figures")
    add(
        "--progress", action=argparse.BooleanOptionalAction,
        help="a bar on standard error (default: on a terminal)",
    )  # fmt: skip


def _selection_options(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("selection").add_argument
    is_lasso = command == "lasso"
    add(
        "--penalty",
        metavar="P",
        help=f"MCP, SCAD or lasso (default: {'lasso' if is_lasso else 'MCP'})",
    )
    add("--alpha", metavar="A", type=float, help="the penalty's share, beside a ridge (default: 1)")
    add("--gamma-penalty", metavar="G", type=float, help="default: 3 for MCP, 4 for SCAD")
    add(
        "--nlambda",
        metavar="N",
        type=int,
        help=f"penalties to try (default: {100 if is_lasso else 10})",
    )
    add(
        "--lambda-min", metavar="SHARE", type=float, help="least penalty, as a share of the largest"
    )
    if is_lasso:
        add("--fixef-no-pen", **_KEPT, help=_KEEP_FIXED)
        add("--criterion", metavar="C", help="BIC, AIC or EBIC (default: BIC; EBIC for MCP, SCAD)")
        add("--refit", metavar="HOW", help="hybrid (default), threshold, or none to stay shrunk")
        add("--algorithm", metavar="A", help="exact (default) or approximate")
        add("--adaptive", action="store_true", help="the adaptive lasso")
        add("--group-factors", action="store_true", help="select a factor's columns all or none")
    else:
        add(
            "--bic-option", metavar="C",
            help="evidence (default); or BICq, BICh, BIC or BICNgrp, to choose a model of the path",
        )  # fmt: skip
        add("--search", metavar="S", help="abbrev (default) or full_grid")
        _term_options(parser, "only under the evidence")


def _term_options(parser: argparse.ArgumentParser, default: str) -> None:
    add = parser.add_argument_group("terms").add_argument
    add("--fixef-no-pen", **_KEPT, help=_KEEP_FIXED)
    add("--ranef-no-pen", **_KEPT, help="always keep this random slope; can be repeated")
    add("--hierarchy", action="store_true", help="a random slope keeps its fixed effect")
    add(
        "--group-factors", action=argparse.BooleanOptionalAction,
        help=f"select a term's columns all or none (default: {default})",
    )  # fmt: skip
    add(
        "--heredity", action=argparse.BooleanOptionalAction,
        help=f"an interaction keeps its margins (default: {default})",
    )  # fmt: skip
    _prior_options(parser)


def _average_options(parser: argparse.ArgumentParser) -> None:
    _term_options(parser, "yes")
    add = parser.add_argument_group("chains").add_argument
    add("--chains", metavar="N", type=int, help="default: 4")
    add("--draws", metavar="N", type=int, help="kept of each chain (default: 1000)")
    add("--warmup", metavar="N", type=int, help="iterations before those (default: 400)")
    add(
        "--thin",
        metavar="N",
        type=int,
        help="iterations for each draw (default: 1, 2 or 4, as needed)",
    )


def _prior_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("priors").add_argument
    add(
        "--effect-scale", metavar="S", type=float,
        help="the expected size of a fixed effect, relative to the family's (default: 1)",
    )  # fmt: skip
    add("--slope-scale", metavar="S", type=float, help="the same for a slope's standard deviation")
    add(
        "--expected-terms", metavar="N", type=float,
        help="how many fixed terms you expect to matter (default: any number is as likely)",
    )  # fmt: skip


def _engine_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("engine").add_argument
    add(
        "--engine", metavar="E",
        help="mcecm, laplace, or auto (default): mcecm for one grouping factor, else laplace",
    )  # fmt: skip
    add(
        "--optim", metavar="NAME=VALUE", action="append", type=_optim_setting,
        help="a field of pglmm.OptimControl, such as maxit_em=100; can be repeated",
    )  # fmt: skip


def _predict_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", type=_path, help="a file written by --save")
    parser.add_argument("file", metavar="FILE", type=_path, help=_FILE)
    add = parser.add_argument_group("prediction").add_argument
    add("--type", default="link", help="link (default), or response: a probability or a mean")
    add(
        "--random-effects", action="store_true", default=False,
        help="add the random effects of the groups that the fit has seen",
    )  # fmt: skip
    add(
        "--marginal", action="store_true", default=False,
        help="with --type response, average over the random effects that are not added",
    )  # fmt: skip
    add = parser.add_argument_group("output").add_argument
    add(
        "--keep", metavar="COLUMN", action="append", type=tidy, default=[],
        help="copy this column, such as an identifier; can be repeated",
    )  # fmt: skip
    add("--json", action="store_true", default=False, help="JSON in place of CSV")
    add("--output", metavar="PATH", type=_path, default=None, help="write here, and print nothing")


def _file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading FILE", "Needed only where a file is ambiguous. Rows and columns count from 1."
    ).add_argument
    column: _Repeated = {"metavar": "COLUMN", "action": "append", "type": tidy}
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the data frame of an R file")
    add("--sep", metavar="CHAR", type=_separator, help="the character between cells, or 'tab'")
    add("--decimal", metavar="MARK", help="the decimal mark: '.' or ','")
    add("--encoding", metavar="NAME", help="such as cp1250 or shift_jis")
    add("--header-row", metavar="N", type=int, help="the row with the column names")
    add("--skip-rows", metavar="ROWS", action="extend", type=_rows, help="to leave out: 2,90-92")
    add("--rename", metavar="N=NAME", action="append", type=_renaming, help="name column N")
    add("--text", **column, help="read it as labels; can be repeated")
    add(
        "--numeric",
        **column,
        help="read it as numbers, even 007 or labelled codes; can be repeated",
    )
    add("--na-values", metavar="CELL", action="append", help="also means missing; can be repeated")
    add(
        "--no-default-na", dest="keep_default_na", action="store_false",
        help="NA, N/A, NaN, NULL and '.' are labels, not missing",
    )  # fmt: skip


def given(arguments: argparse.Namespace, names: str) -> dict[str, Any]:
    """Those of the options, named with spaces between, that the user gave."""
    return {name: getattr(arguments, name) for name in names.split() if name in arguments}


def table_file(
    arguments: argparse.Namespace, columns: Collection[str], warned: list[str]
) -> TableFile:
    """FILE, read as the options say, for a model of these columns. Notes join `warned`."""

    def note(text: str) -> None:
        if text not in warned:
            warned.append(text)
            console.tell("note", text)

    rename = dict(getattr(arguments, "rename", []))
    layout = Layout(**given(arguments, "sheet sep encoding header_row skip_rows"), rename=rename)
    cells = given(arguments, "decimal text numeric na_values keep_default_na")
    return TableFile(arguments.file, layout, Request(columns, note), **cells)


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text).expanduser()


def _separator(text: str) -> str:
    return "\t" if text.casefold() in ("tab", r"\t") else text


def _rows(text: str) -> list[int]:
    rows: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*([0-9]+)(?:-([0-9]+))?\s*", part)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not 0 < span.stop - span.start <= _MOST_SKIPPED:
            raise argparse.ArgumentTypeError(f"give row numbers such as 2,90-92, not {text!r}")
        rows += span
    return rows


def _renaming(text: str) -> tuple[int, str]:
    number, _, name = text.partition("=")
    if not number.isdecimal() or not tidy(name):
        raise argparse.ArgumentTypeError(
            f"give a column's number and name, as in 3=dose, not {text!r}"
        )
    return int(number), tidy(name)


def _optim_setting(text: str) -> tuple[str, float | str]:
    name, _, value = text.partition("=")
    known = [field.name for field in dataclasses.fields(OptimControl)]
    if name not in known or not value:
        raise argparse.ArgumentTypeError(f"give NAME=VALUE, with a name among {', '.join(known)}")
    try:
        return name, int(value) if value.isdecimal() else float(value)
    except ValueError:
        return name, value
