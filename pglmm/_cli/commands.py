"""Parse the arguments, and run the command with its warnings shown as lines."""

import warnings
from collections.abc import Sequence

from pglmm._cli import console
from pglmm._cli.arguments import build_parser
from pglmm._cli.fitting import run_fit
from pglmm._cli.predicting import run_predict
from pglmm._errors import ConvergenceWarning, DataWarning


def run_command(argv: Sequence[str] | None) -> int:
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit:  # after --help or --version; a mistake is an InputError
        console.write("")
        return console.DONE
    warned: list[str] = []

    def show(message: Warning | str, *where: object, **more: object) -> None:
        text = console.with_flags(str(message))
        if text not in warned:
            warned.append(text)
            console.tell("warning", text)

    with warnings.catch_warnings():
        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = show
        run = run_predict if arguments.command == "predict" else run_fit
        return run(arguments, warned)
