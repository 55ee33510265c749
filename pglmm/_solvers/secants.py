"""What a descent's own steps say about the curvature."""

import numpy as np

from pglmm._compiled import compiled
from pglmm._types import Array, Indices

# A step says something about the curvature if s'y is below the first, or if it moves no
# standardised parameter by more than the second. With many rows, only the second ever holds.
_LOCAL_STEP, _SHORT_MOVE = 8.0, 0.5

Secants = list[tuple[Array, Array]]  # steps, and how the gradient changed over each


def with_secants(gram: Array, history: Secants, index: Indices) -> Array:
    """Correct the curvature by BFGS updates from the last few short steps."""
    if not history:
        return gram
    pairs, gram = np.array(history), gram.copy()
    _update(gram, pairs, index)
    return gram


@compiled
def _update(gram: Array, pairs: Array, index: Indices) -> None:
    n = len(index)
    step, change, expected = np.empty(n), np.empty(n), np.empty(n)
    for k in range(len(pairs)):
        outside = 0  # parameters that moved, and are not among these
        for j in range(pairs.shape[2]):
            outside += pairs[k, 0, j] != 0
        modelled = seen = longest = 0.0
        for i in range(n):
            step[i], change[i] = pairs[k, 0, index[i]], pairs[k, 1, index[i]]
            outside -= step[i] != 0
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += gram[i, j] * step[j]
            expected[i], longest = total, max(longest, abs(step[i]))
            modelled, seen = modelled + step[i] * total, seen + step[i] * change[i]
        is_local = max(modelled, seen) < _LOCAL_STEP or longest < _SHORT_MOVE
        if outside or not (is_local and modelled > 1e-12):
            continue
        if seen < 0.2 * modelled:  # Powell's damping keeps the matrix positive definite
            share, seen = 0.8 * modelled / (modelled - seen), 0.2 * modelled
            for i in range(n):
                change[i] = share * change[i] + (1 - share) * expected[i]
        for i in range(n):
            for j in range(n):
                gram[i, j] += change[i] * change[j] / seen - expected[i] * expected[j] / modelled
