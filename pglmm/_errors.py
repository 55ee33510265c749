"""The package's error and warnings, and helpers that word them."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The data, the formula or an option cannot be used. The message names the cause."""

    __module__ = "pglmm"


class DataWarning(UserWarning):
    """Something in the data was dropped, or makes an estimate unreliable."""

    __module__ = "pglmm"


class ConvergenceWarning(UserWarning):
    """An optimiser or a sampler did not finish as it should."""

    __module__ = "pglmm"


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence, with a leading space, that offers the nearest known name; or nothing."""
    names = {str(name).casefold(): str(name) for name in known}
    nearest = difflib.get_close_matches(str(word).casefold()[:200], names, n=1, cutoff=0.5)
    return f" Did you mean {names[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[object], most: int = 6) -> str:
    """Quote the first few items, and count the rest."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
