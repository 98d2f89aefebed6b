"""A vectorised exponential and logarithm, accurate to a few units in the last place."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from smcstudy.arrays import Floats
from smcstudy.kernels.jit import inlined, kernel
from smcstudy.kernels.simd import (
    LANES,
    binary_exponent,
    fma,
    load_or,
    scaled_by_exponent,
    splat,
    store,
    where_less,
)

_LOG2_E = 1 / math.log(2)
# log 2 in two parts: the first has so few bits that its product with an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_UNDERFLOW, _OVERFLOW = -708.0, 709.0


def _coefficients(degree: int) -> tuple[float, ...]:
    """The Taylor series of exp, economised on |r| <= log(2) / 2. Highest power first."""
    taylor = Polynomial([1 / math.factorial(k) for k in range(degree + 8)])
    reach = math.log(2) / 2
    short = taylor.convert(domain=[-reach, reach], kind=Chebyshev).cutdeg(degree)
    return (*map(float, short.convert(kind=Polynomial).coef[:0:-1]), 1.0)


_COEFFICIENTS = _coefficients(10)


@inlined
def vector_exp(x: Any) -> Any:
    """exp of each lane, for lanes up to 709. Results under 1e-307 are zero; NaN stays NaN."""
    shifted = fma(x, _LOG2_E, _ROUNDER)
    exponent = shifted - _ROUNDER
    r = fma(exponent, -_LOG_2_LOW, fma(exponent, -_LOG_2_HIGH, x))
    series = splat(_COEFFICIENTS[0])
    for k in range(1, len(_COEFFICIENTS)):
        series = fma(series, r, _COEFFICIENTS[k])
    return where_less(x, _UNDERFLOW, 0.0, scaled_by_exponent(series, shifted))


@kernel
def exp(x: Floats) -> Floats:
    """np.exp for a contiguous array, several times faster than the C library's."""
    result = np.empty_like(x)
    for i in range(0, x.size, LANES):
        lanes = load_or(x, i, 0.0)
        store(result, i, where_less(_OVERFLOW, lanes, np.inf, vector_exp(lanes)))
    return result


@kernel
def log(x: Floats) -> Floats:
    """np.log for a contiguous vector. With x = 2^k m, log m = 2 artanh((m - 1) / (m + 1))."""
    result = np.empty_like(x)
    for i in range(0, x.size, LANES):
        lanes = load_or(x, i, 1.0)
        k = binary_exponent(lanes * math.sqrt(2))
        m = scaled_by_exponent(lanes, _ROUNDER - k)
        s = (m - 1.0) / (m + 1.0)
        series = splat(2 / 21)
        for odd in range(19, 0, -2):
            series = fma(series, s * s, 2 / odd)
        store(result, i, fma(k, _LOG_2_HIGH, fma(series, s, k * _LOG_2_LOW)))
    is_ordinary = True
    for i in range(x.size):
        is_ordinary &= (x[i] > 1e-300) & (x[i] < 1e300)
    return result if is_ordinary else np.log(x)
