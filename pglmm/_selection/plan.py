"""Before a search: its grid, pre-screening, and its first model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pglmm._laplace.lambdas import default_lambda_min, largest_lambdas
from pglmm._laplace.objective import require_finite_likelihood
from pglmm._laplace.starter import Starter
from pglmm._options import SelectControl
from pglmm._selection.screen import screened
from pglmm._types import Array

_LEAST_SLOPES_TO_SCREEN = 5


@dataclass(frozen=True, eq=False)
class Plan:
    """The grid, and where the search starts."""

    lambda0: Array
    lambda1: Array
    screening_lambda: float
    start: Array
    was_screened: bool
    notes: list[str]


def make_plan(starter: Starter, control: SelectControl, unit: float) -> Plan:
    """Choose the grid and pre-screen. The user's lambdas are `unit` times ours."""
    penalties = starter.penalties
    top0, top1 = largest_lambdas(penalties)
    share = control.lambda_min or default_lambda_min(penalties.fixed)
    screening_share = control.lambda_min_presc or (0.01 if penalties.n_slopes <= 10 else 0.05)
    screen = control.pre_screen and penalties.n_slopes >= _LEAST_SLOPES_TO_SCREEN

    def grid(given: Sequence[float] | None, top: float) -> Array:
        return (
            np.geomspace(share * top, top, control.nlambda)
            if given is None
            else np.array(given) / unit
        )

    lambda0, lambda1 = grid(control.lambda0_seq, top0), grid(control.lambda1_seq, top1)
    asked = lambda0[0]
    while True:
        screening = screening_share * top1
        if control.lambda1_seq is not None and control.lambda_min_presc is None:
            screening = min(screening, lambda1[0]) if screen else lambda1[0]
        last_try = len(lambda0) == 1 or (control.lambda0_seq is None and share > 0.6)
        model = starter.first_model(lambda0[0], screening if screen else lambda1[0], not last_try)
        if model is not None:
            break
        # A saturated model has every coefficient where MCP is flat, and would keep them all.
        if control.lambda0_seq is None:
            share *= 1.4
            screening_share = max(screening_share, share)
            lambda0, lambda1 = grid(None, top0), grid(control.lambda1_seq, top1)
        else:
            lambda0 = lambda0[1:]
    require_finite_likelihood(model.log_lik)
    notes = []
    if lambda0[0] > asked:
        notes.append(
            f"The model saturates at lambda0 = {asked * unit:.3g}, so the search starts at "
            f"{lambda0[0] * unit:.3g}."
        )
    start = screened(penalties, model.theta) if screen else model.theta
    return Plan(lambda0, lambda1, screening, start, screen, notes)
