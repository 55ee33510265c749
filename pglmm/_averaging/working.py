"""A Gaussian working model, in which the fixed effects and one factor's effects integrate out.

The sites stay fixed, so the rows enter only through Gram matrices that are computed once. A model
is given by the prior standard deviation of each column, which is zero for one that is out.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pglmm._compiled import compiled
from pglmm._types import Array

Columns: TypeAlias = NDArray[np.uintp]  # unsigned, which spares the test for a negative index


class Grams(NamedTuple):
    xx: Array  # (p, p) X'WX
    zz: Array  # (q, q, K) each group's Z'WZ. The groups come last, so that loops take several
    zx: Array  # (q, p, K)
    xy: Array  # (p,) X'Wz for the working response z
    zy: Array  # (q, K)
    weight: Array  # (1,) multiplies them all: the reciprocal of a Gaussian response's variance


class Frame(NamedTuple):
    """One model's posterior, as Cholesky factors for the coefficients over their priors' scales.

    It gives coordinates (w, u) in which that posterior is standard normal.
    """

    log_evidence: float  # up to a constant
    xs: Columns  # (k,) the columns that are in
    zs: Columns  # (r,)
    x_sd: Array
    z_sd: Array
    groups: Array  # (r + k + 1, r, K): the columns of each group's [L', L^-1 Z'W [X, z]]
    fixed: Array  # (k + 1, k + 1): the factor with the groups eliminated, then the solved response


@compiled
def _eliminate(columns: Array) -> float:
    """For each [H, B], of which H's upper triangle is read, leave [L', L^-1 B]. Returns log |L|."""
    width, r, count = columns.shape
    log_determinant, product, inverse = 0.0, 1.0, np.empty(count)
    for i in range(np.uintp(r)):
        for j in range(i, np.uintp(width)):
            for s in range(i):
                for g in range(count):
                    columns[j, i, g] -= columns[i, s, g] * columns[j, s, g]
        for g in range(count):
            inverse[g] = 1 / np.sqrt(columns[i, i, g])
        for j in range(i, np.uintp(width)):
            for g in range(count):
                columns[j, i, g] *= inverse[g]
        for g in range(count):
            product *= columns[i, i, g]
            if product > 1e100:
                log_determinant, product = log_determinant + np.log(product), 1.0
    return log_determinant + np.log(product)


@compiled
def _nonzero(values: Array) -> tuple[Columns, Array]:
    count = 0
    for value in values:
        count += value != 0
    where, kept, count = np.empty(count, np.uintp), np.empty(count), 0
    for j in range(len(values)):
        if values[j] != 0:
            where[count], kept[count], count = j, values[j], count + 1
    return where, kept


@compiled
def frame_of(grams: Grams, all_x_sd: Array, all_z_sd: Array) -> Frame:
    (xs, x_sd), (zs, z_sd) = _nonzero(all_x_sd), _nonzero(all_z_sd)
    k, r, weight, count = len(xs), len(zs), grams.weight[0], grams.zy.shape[1]
    groups, fixed = np.empty((r + k + 1, r, count)), np.empty((k + 1, k + 1))
    for i in range(r):
        own, row = weight * z_sd[i], zs[i]
        for j in range(i, r):
            scale, column, one = own * z_sd[j], zs[j], 1.0 * (i == j)
            for g in range(count):
                groups[np.uintp(j), i, g] = scale * grams.zz[row, column, g] + one
        for j in range(k):
            scale, column = own * x_sd[j], xs[j]
            for g in range(count):
                groups[r + j, i, g] = scale * grams.zx[row, column, g]
        for g in range(count):
            groups[r + k, i, g] = own * grams.zy[row, g]
    value, flat = -_eliminate(groups), groups.reshape(r + k + 1, r * count)
    # The Cholesky factor of what the groups leave, bordered by the response.
    for i in range(k + 1):
        for j in range(i + 1):
            total = 0.0
            if i < k:
                total = weight * x_sd[i] * x_sd[j] * grams.xx[xs[i], xs[j]] + (i == j)
            elif j < k:
                total = weight * x_sd[j] * grams.xy[xs[j]]
            for s in range(r * count):
                total -= flat[r + i, s] * flat[r + j, s]
            for s in range(j):
                total -= fixed[i, s] * fixed[j, s]
            if j < i:
                fixed[i, j] = total / fixed[j, j]
            elif i < k:
                fixed[i, i] = np.sqrt(total)
                value -= np.log(total) / 2
            else:
                value -= total / 2
    return Frame(value, xs, zs, x_sd, z_sd, groups, fixed)


@compiled
def colour(frame: Frame, w: Array, u: Array, beta: Array, effects: Array) -> None:
    """Fill in the coefficients from the coordinates. All four have every column."""
    xs, zs, fixed, groups = frame.xs, frame.zs, frame.fixed, frame.groups
    k, r = len(xs), len(zs)
    scaled, own = np.empty(k), np.empty(r)
    beta.fill(0.0)
    effects.fill(0.0)
    for i in range(k - 1, -1, -1):
        total = fixed[k, i] + w[xs[i]]
        for j in range(i + 1, k):
            total -= fixed[j, i] * scaled[j]
        scaled[i] = total / fixed[i, i]
        beta[xs[i]] = scaled[i] * frame.x_sd[i]
    for g in range(len(u)):
        for i in range(r - 1, -1, -1):
            total = groups[r + k, i, g] + u[g, zs[i]]
            for j in range(k):
                total -= groups[r + j, i, g] * scaled[j]
            for j in range(i + 1, r):
                total -= groups[j, i, g] * own[j]
            own[i] = total / groups[i, i, g]
            effects[g, zs[i]] = own[i] * frame.z_sd[i]


@compiled
def whiten(frame: Frame, beta: Array, effects: Array, w: Array, u: Array) -> None:
    """The inverse of `colour`. The coordinates of the columns that are out stay as they are."""
    xs, zs, fixed, groups = frame.xs, frame.zs, frame.fixed, frame.groups
    k, r = len(xs), len(zs)
    for i in range(k):
        w[xs[i]] = -fixed[k, i]
        for j in range(i, k):
            w[xs[i]] += fixed[j, i] * beta[xs[j]] / frame.x_sd[j]
    for g in range(len(u)):
        for i in range(r):
            total = -groups[r + k, i, g]
            for j in range(k):
                total += groups[r + j, i, g] * beta[xs[j]] / frame.x_sd[j]
            for j in range(i, r):
                total += groups[j, i, g] * effects[g, zs[j]] / frame.z_sd[j]
            u[g, zs[i]] = total
