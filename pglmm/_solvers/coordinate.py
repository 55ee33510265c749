"""Block coordinate descent on a penalised quadratic."""

import numpy as np

from pglmm._compiled import compiled_as_written
from pglmm._types import Array, Indices


@compiled_as_written
def descend(
    gram: Array,
    gradient: Array,
    x: Array,
    starts: Indices,
    table: Array,
    tolerance: float,
    max_sweeps: int,
) -> bool:
    """Lower g'd + d'Gd/2 + penalty(x + d), updating `x` and `gradient` in place.

    Group k is x[starts[k]:starts[k + 1]]. Its row of `table` holds the penalty's slope, bend,
    flat and ridge, a bound on the curvature, and the least norm that the group may shrink to.
    Each update majorises the quadratic by that bound and the concave penalty by its tangent, so
    the objective never rises and the solution stays in the basin where it began.
    """
    n = x.shape[0]
    z = np.empty(n)
    for sweep in range(max_sweeps):
        largest = 0.0
        for k in range(starts.shape[0] - 1):
            first, last = starts[k], starts[k + 1]
            bend, flat, bound, floor = table[k, 1], table[k, 2], table[k, 4], table[k, 5]
            norm = pull = along = 0.0
            for j in range(first, last):
                z[j] = bound * x[j] - gradient[j]
                norm += x[j] * x[j]
                pull += z[j] * z[j]
                along += z[j] * x[j]
            norm, pull = norm**0.5, pull**0.5
            threshold = table[k, 0]
            if norm >= flat:
                threshold = 0.0
            elif norm > bend:
                threshold *= (flat - norm) / (flat - bend)
            new_z = new_x = 0.0
            if pull > threshold:
                new_z = (1 - threshold / pull) / (bound + table[k, 3])
            if floor > 0 and new_z * along < floor * norm:
                new_z, new_x = 0.0, floor / norm
            for j in range(first, last):
                value = new_z * z[j] + new_x * x[j]
                change = value - x[j]
                if change != 0.0:
                    x[j] = value
                    if bound * change * change > largest:
                        largest = bound * change * change
                    for i in range(n):
                        gradient[i] += gram[j, i] * change
        if sweep == 0:  # the quadratic is only a model, so a long step need not be precise
            tolerance = max(tolerance, 1e-6 * largest)
        if largest < tolerance:
            return True
    return False
