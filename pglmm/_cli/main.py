"""Run one command, and turn whatever happens into one line and an exit code.

This module and those that it imports stay light: Ctrl-C is not caught until `main` runs.
"""

import os
import signal
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress

from pglmm._cli import console
from pglmm._errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """The entry point. It returns the exit code."""
    try:
        with _ending_on_interrupt() if argv is None else nullcontext():
            from pglmm._cli.commands import run_command
        return run_command(argv)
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


@contextmanager
def _ending_on_interrupt() -> Iterator[None]:
    """Let Ctrl-C end the program on the spot, while it has nothing to clean up.

    An import can swallow a KeyboardInterrupt, or turn it into an ImportError.
    """

    def end(*signal_and_frame: object) -> None:
        with suppress(OSError):
            os.write(2, b"pglmm: error: Interrupted.\n")
        os._exit(console.INTERRUPTED)

    is_ours = threading.current_thread() is threading.main_thread()
    if not is_ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
