"""Run one command, and turn whatever happens into one line and an exit code."""

import os
import traceback
import warnings
from collections.abc import Sequence

from pglmm._cli import console
from pglmm._cli.arguments import build_parser
from pglmm._cli.fitting import run_fit
from pglmm._cli.predicting import run_predict
from pglmm._errors import ConvergenceWarning, DataWarning, InputError


def main(argv: Sequence[str] | None = None) -> int:
    """The entry point. It returns the exit code."""
    try:
        return _run(argv)
    except InputError as error:
        console.tell("error", console.with_flags(str(error)))
        return console.BAD_INPUT
    except KeyboardInterrupt:
        console.tell("error", "Interrupted.")
        return console.INTERRUPTED
    except BrokenPipeError:
        return console.BROKEN_PIPE
    except MemoryError:
        console.tell("error", "Out of memory. Use fewer rows, columns or random slopes.")
    except OSError as error:
        console.tell("error", str(error))
    except Exception as error:
        if os.environ.get("PGLMM_TRACEBACK"):
            traceback.print_exc()
        console.tell(
            "error",
            f"{type(error).__name__}: {error} (Set PGLMM_TRACEBACK=1 to see where it arose.)",
        )
    return console.FAILED


def _run(argv: Sequence[str] | None) -> int:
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
