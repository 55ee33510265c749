"""The exponential and its relatives for whole arrays, several entries at a time.

A fit spends most of its time here. Without AVX-512, NumPy calls the C library for each entry, which
takes four to eight times as long. These are accurate to a few roundings.
"""

import math
from collections.abc import Callable

import numpy as np

from pglmm._compiled import compiled_as_written
from pglmm._types import Array

_LOWEST, _HIGHEST = -708.0, 709.0  # 2^k is a normal number between them
_NORMAL_TAIL = -35.0  # below it the asymptotic series reaches rounding; erfc underflows at -38
_LOG_2_HEAD, _LOG_2_REST = 0.693147180369123816490, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the lowest bits
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(2, 14))
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_ATANH_SERIES = tuple(2 / (2 * n + 1) for n in range(16))


@compiled_as_written
def _quartet(x: float, c: tuple[float, ...]) -> float:
    return (c[0] + c[1] * x) + x * x * (c[2] + c[3] * x)


@compiled_as_written
def _split_exp(x: float) -> tuple[float, float]:
    """(2^k, m), where exp(x) = 2^k (1 + m). Below its range 2^k is zero, and above it infinite."""
    within = _LOWEST if x < _LOWEST else _HIGHEST if x > _HIGHEST else x
    rounded = within * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    r = (within - k * _LOG_2_HEAD) - k * _LOG_2_REST
    fourth, c = (r * r) * (r * r), _EXP_SERIES
    series = _quartet(r, c[:4]) + fourth * (_quartet(r, c[4:8]) + fourth * _quartet(r, c[8:]))
    power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return 0.0 if x < _LOWEST else math.inf if x > _HIGHEST else power, r + r * r * series


@compiled_as_written
def exp_of(x: float) -> float:
    """For other compiled loops."""
    power, rest = _split_exp(x)
    return power * (1 + rest)


@compiled_as_written
def log_normal_below(x: float) -> float:
    """The log of the standard normal distribution function, for other compiled loops."""
    if x < _NORMAL_TAIL:
        r = 1 / (x * x)
        series = r * (-1 + r * (3 + r * (-15 + r * (105 + r * (-945 + r * 10395)))))
        return math.log1p(series) - x * x / 2 - math.log(-x * math.sqrt(2 * math.pi))
    tail = math.erfc(abs(x) / math.sqrt(2)) / 2
    return math.log1p(-tail) if x > 0 else math.log(tail)


@compiled_as_written
def _exp(x: Array, out: Array) -> None:
    for i in range(len(x)):
        out[0, i] = exp_of(x[i])


@compiled_as_written
def _expm1(x: Array, out: Array) -> None:
    for i in range(len(x)):
        power, rest = _split_exp(x[i])
        out[0, i] = power if power == math.inf else power * rest + (power - 1)


@compiled_as_written
def _softplus(x: Array, out: Array) -> None:
    # Two loops, since each is one long chain of dependent steps, and short loops overlap better.
    for i in range(len(x)):
        out[0, i] = exp_of(-abs(x[i]))
    for i in range(len(x)):
        tail, c = out[0, i], _ATANH_SERIES
        shared = 1 / ((1 + tail) * (2 + tail))
        s = tail * (1 + tail) * shared  # log(1 + tail) = 2 atanh(s)
        square = s * s
        eighth = (square * square) * (square * square)
        low = _quartet(square, c[:4]) + eighth * _quartet(square, c[4:8])
        high = _quartet(square, c[8:12]) + eighth * _quartet(square, c[12:])
        out[0, i] = (x[i] if x[i] > 0 else 0.0) + s * (low + eighth * eighth * high)
        smaller = tail * (2 + tail) * shared
        out[1, i] = 1 - smaller if x[i] > 0 else smaller


@compiled_as_written
def _logistic_slopes(x: Array, out: Array) -> None:
    for i in range(len(x)):
        tail = exp_of(-abs(x[i]))
        larger = 1 / (1 + tail)
        out[0, i] = tail * larger * larger
        out[1, i] = out[0, i] * larger * (tail - 1 if x[i] > 0 else 1 - tail)


@compiled_as_written
def _gamma_slopes(x: Array, out: Array) -> None:
    """By eight steps of their recurrences, and then their asymptotic series."""
    for i in range(len(x)):
        first = second = third = 0.0
        for k in range(8):
            r = 1 / (x[i] + k)
            first, second, third = first - r, second + r * r, third - 2 * r * r * r
        r = 1 / (x[i] + 8)
        s, a, b, c = r * r, 0.0, 0.0, 0.0
        for n in range(len(_BERNOULLI), 0, -1):
            own = _BERNOULLI[n - 1]
            a, b, c = (a + own / (2 * n)) * s, (b + own) * s, (c + own * (2 * n + 1)) * s
        out[0, i] = first - np.log(r) - r / 2 - a
        out[1, i] = second + r * (1 + r / 2 + b)
        out[2, i] = third - s * (1 + r + c)


def _each(loop: Callable[[Array, Array], None], x: Array, results: int) -> Array:
    x = np.asarray(x, dtype=float)
    out = np.empty((results, x.size))
    loop(x.ravel(), out)
    return out.reshape(results, *x.shape)


def exp(x: Array) -> Array:
    return _each(_exp, x, 1)[0]


def expm1(x: Array) -> Array:
    return _each(_expm1, x, 1)[0]


def softplus(x: Array) -> tuple[Array, Array]:
    """log(1 + exp(x)), and its derivative, the logistic function."""
    both = _each(_softplus, x, 2)
    return both[0], both[1]


def logistic_slopes(x: Array) -> tuple[Array, Array]:
    """The first two derivatives of the logistic function."""
    both = _each(_logistic_slopes, x, 2)
    return both[0], both[1]


def gamma_slopes(x: Array) -> Array:
    """The first three derivatives of log Gamma(x), stacked, for x of at least one."""
    return _each(_gamma_slopes, x, 3)
