"""Standard output for results, standard error for all else, and the exit codes."""

import os
import re
import shlex
import sys
from contextlib import suppress

DONE, FAILED, BAD_INPUT, NOT_CONVERGED = 0, 1, 2, 3
INTERRUPTED, BROKEN_PIPE = 130, 141  # as a shell reports SIGINT and SIGPIPE

_KEYWORDS = (
    "sheet|sep|decimal|encoding|header_row|skip_rows|rename|text|numeric|na_values|"
    "family|covar|engine|missing|penalty|criterion|bic_option|refit|thin|warmup"
)
_TEXT = r"""'[^']*'|"[^"]*\""""
_ARGUMENT = re.compile(rf"(?<![\w'])({_KEYWORDS})=[\[{{]?(?:(\d+): )?({_TEXT}|\d+|N\b)[\]}}]?")
_PHRASES = {
    " in OptimControl": " with --optim",
    "Convert it with pandas.to_numeric": "Read it with --numeric",
    "See results_all.": "See the path in --report or --json.",
    "is fitted by phmm or phmm_pen": "is fitted by pglmm fit or pglmm select",
}
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def with_flags(message: str) -> str:
    """A message of the library, with its Python arguments spelt as flags."""

    def flag(match: re.Match[str]) -> str:
        name, key, value = match.groups()
        value = value[1:-1] if value[0] in "'\"" else value
        return f"--{name.replace('_', '-')} " + (
            f"'{value}'" if value in (".", ",") else shlex.quote(f"{key}={value}" if key else value)
        )

    for phrase, ours in _PHRASES.items():
        message = message.replace(phrase, ours)
    return _ARGUMENT.sub(flag, message)


def printable(text: str) -> str:
    """Text with control characters spelt out, so that names cannot steer a terminal."""
    return _CONTROLS.sub(lambda match: repr(match[0])[1:-1], text)


def tell(kind: str, message: str) -> None:
    """One line on standard error."""
    from tqdm import tqdm

    line = f"pglmm: {kind}: {printable(' '.join(message.split()))}"
    if sys.stderr is not None:
        with suppress(OSError):  # a closed log must not lose a fit
            tqdm.write(line, sys.stderr, nolock=True)  # it steps round a progress bar


def write(text: str, encoding: str | None = None) -> None:
    """Write to standard output, by default in its own encoding."""
    stream = sys.stdout
    if not hasattr(stream, "buffer"):
        print(text, end="")
        return
    data = memoryview(text.encode(encoding or stream.encoding, "backslashreplace"))
    try:
        stream.flush()
        while data:  # an unbuffered stream may take only a part
            data = data[stream.buffer.write(data) :]
        stream.buffer.flush()
    except OSError:
        # Python flushes once more as it exits, and would complain there.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
