"""A vectorised exponential and logarithm, accurate to a few units in the last place."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from smcstudy.arrays import Floats
from smcstudy.compiler.jit import inlined, kernel
from smcstudy.compiler.simd import LANES, fma, load_or, on_bits, shift, splat, store, where_less

LOG2_E = 1 / math.log(2)
# log 2 in two parts: the first has so few bits that its product with an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_UNDERFLOW, _OVERFLOW = -708.0, 709.0

_plus, _minus, _or = on_bits("add"), on_bits("sub"), on_bits("or_")
_to_exponent, _from_exponent = shift("shl", 52), shift("lshr", 52)


def _economised(rate: float, degree: int) -> tuple[float, ...]:
    """The Taylor series of exp(rate r), economised where |rate r| <= log(2) / 2."""
    taylor = Polynomial([rate**k / math.factorial(k) for k in range(degree + 8)])
    reach = math.log(2) / 2 / rate
    short = taylor.convert(domain=[-reach, reach], kind=Chebyshev).cutdeg(degree)
    return (*map(float, short.convert(kind=Polynomial).coef[:0:-1]), 1.0)


_EXP, _EXP2 = _economised(1.0, 10), _economised(math.log(2), 9)
_ARTANH = tuple(2 / odd for odd in range(19, 0, -2))


@inlined
def horner(coefficients: tuple[float, ...], x: Any) -> Any:
    """Highest power first."""
    series = splat(coefficients[0])
    for k in range(1, len(coefficients)):
        series = fma(series, x, coefficients[k])
    return series


@inlined
def vector_exp(x: Any) -> Any:
    """exp of each lane, for lanes up to 709. Results under 1e-307 are zero; NaN stays NaN."""
    shifted = fma(x, LOG2_E, _ROUNDER)
    exponent = shifted - _ROUNDER
    r = fma(exponent, -_LOG_2_LOW, fma(exponent, -_LOG_2_HIGH, x))
    return where_less(x, _UNDERFLOW, 0.0, horner(_EXP, r) * _plus(1.0, _to_exponent(shifted)))


@inlined
def vector_exp2(x: Any) -> Any:
    """2^x for lanes up to 1,000, to 4e-14, in two thirds of the multiplications. NaN is lost."""
    shifted = x + _ROUNDER
    power = _plus(horner(_EXP2, x - (shifted - _ROUNDER)), _to_exponent(shifted))
    return where_less(-1020.0, x, power, 0.0)


@inlined
def vector_log(x: Any) -> Any:
    """For lanes from 1e-300 to 1e300. With x = 2^k m, log m = 2 artanh((m - 1) / (m + 1))."""
    k = _or(_from_exponent(x * math.sqrt(2)), 2.0**52) - (2.0**52 + 1023)
    m = _minus(x, _to_exponent(k + _ROUNDER))
    s = (m - 1.0) / (m + 1.0)
    return fma(k, _LOG_2_HIGH, fma(horner(_ARTANH, s * s), s, k * _LOG_2_LOW))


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
    """np.log for a contiguous vector, likewise."""
    result, is_ordinary = np.empty_like(x), True
    for i in range(x.size):
        is_ordinary &= (x[i] > 1e-300) & (x[i] < 1e300)
    for i in range(0, x.size, LANES):
        store(result, i, vector_log(load_or(x, i, 1.0)))
    return result if is_ordinary else np.log(x)
