"""How a public fitting function is made from one that builds its request."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec

from pglmm import _checks as check
from pglmm._api.fit import Fit
from pglmm._api.request import Request

P = ParamSpec("P")

# Each fitting function's builder, for callers that check a request or change it before it runs.
BUILDERS: dict[Callable[..., Fit], Callable[..., Request]] = {}


def fitter(build: Callable[P, Request]) -> Callable[P, Fit]:
    """The function that builds the request, and runs it."""
    build = check.known_keywords(build)

    @functools.wraps(build)
    def fit(*args: P.args, **kwargs: P.kwargs) -> Fit:
        return Fit(build(*args, **kwargs).run())

    fit.__annotations__ = build.__annotations__ | {"return": Fit}
    vars(fit)["__signature__"] = inspect.signature(build).replace(return_annotation=Fit)
    BUILDERS[fit] = build
    return fit
