"""The parameters of a selected model, for fitting it without a penalty."""

import numpy as np

from pglmm._model.problem import Problem
from pglmm._solvers.rank import dependent
from pglmm._types import Mask


def selected_parameters(problem: Problem, selected: Mask, estimated: Mask) -> Mask:
    """What is free: the `selected` parameters, and those that were never penalised.

    A penalised fit can keep columns that depend on each other. The later ones are left out.
    """
    kept = selected | estimated
    free = problem.free(problem.alive(kept))
    free[: problem.p] = kept[: problem.p]
    columns = np.flatnonzero(kept[: problem.p])
    columns = columns[np.argsort(~estimated[columns], kind="stable")]
    free[columns[dependent(problem.X[:, columns], problem.weights)]] = False
    return free
