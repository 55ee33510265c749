"""Limits that turn an impossible request into an immediate refusal."""

from pglmm._errors import InputError

FORMULA_LENGTH = 1_000_000  # characters
FORMULA_DEPTH = 40
FORMULA_TERMS = 100_000
INTERACTION_ORDER = 10
BASIS_COLUMNS = 100  # of one polynomial or spline
CATEGORIES = 50  # of an ordinal response
KNOWN_LEVELS = 10_000  # of a known covariance, which is held dense
COVARIANCE_PARAMETERS = 5_000
UNPENALISED_COLUMNS = 5_000
ARRAY_BYTES = 4 * 2**30  # any one array that a fit needs
SAVED_BYTES = 4 * 2**30  # a saved model, unpacked


def check_array(entries: float, what: str, remedy: str) -> None:
    """Refuse if an array of this many numbers would pass the limit."""
    if 8 * entries > ARRAY_BYTES:
        raise InputError(
            f"{what} would need {8 * entries / 2**30:.3g} GB, and the limit for one array is "
            f"{ARRAY_BYTES / 2**30:.3g} GB. {remedy}"
        )
