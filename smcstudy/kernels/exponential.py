"""The exponential and the logarithm of a vector's lanes, to a few units in the last place."""

import math

from numpy.polynomial import Chebyshev, Polynomial

from smcstudy.compiler.jit import inlined
from smcstudy.compiler.simd import (
    Vector,
    fma,
    on_bits,
    shift,
    splat,
    where_less,
)

LOG2_E = 1 / math.log(2)
# log 2 in two parts: the first has so few bits that its product with an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to an integer, and leaves that integer in the low bits.
ROUNDER = 1.5 * 2.0**52
_UNDERFLOW = -708.0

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
def horner(coefficients: tuple[float, ...], x: Vector) -> Vector:
    """Highest power first."""
    series = splat(coefficients[0])
    for k in range(1, len(coefficients)):
        series = fma(series, x, coefficients[k])
    return series


@inlined
def vector_exp(x: Vector) -> Vector:
    """exp of each lane, for lanes up to 709. Results under 1e-307 are zero; NaN stays NaN."""
    shifted = fma(x, LOG2_E, ROUNDER)
    exponent = shifted - ROUNDER
    r = fma(exponent, -_LOG_2_LOW, fma(exponent, -_LOG_2_HIGH, x))
    return where_less(x, _UNDERFLOW, 0.0, horner(_EXP, r) * _plus(1.0, _to_exponent(shifted)))


@inlined
def vector_exp2(x: Vector) -> Vector:
    """2^x for lanes up to 1,000, to 4e-14, in two thirds of the multiplications. NaN is lost."""
    shifted = x + ROUNDER
    power = _plus(horner(_EXP2, x - (shifted - ROUNDER)), _to_exponent(shifted))
    return where_less(-1020.0, x, power, 0.0)


@inlined
def vector_log(x: Vector) -> Vector:
    """For lanes from 1e-300 to 1e300. With x = 2^k m, log m = 2 artanh((m - 1) / (m + 1))."""
    k = _or(_from_exponent(x * math.sqrt(2)), 2.0**52) - (2.0**52 + 1023)
    m = _minus(x, _to_exponent(k + ROUNDER))
    s = (m - 1.0) / (m + 1.0)
    return fma(k, _LOG_2_HIGH, fma(horner(_ARTANH, s * s), s, k * _LOG_2_LOW))
