"""Random streams, and normal and uniform draws in bulk, several times faster than NumPy's.

A call takes three numbers from the Generator, and with them starts eight SFC64 generators that
run side by side in the lanes of a vector. Compiled code and Python get the same draws.
"""

import math
import zlib
from typing import Any

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.compiler.jit import helper, inlined, kernel
from smcstudy.compiler.simd import LANES, load, on_bits, shift, splat, sqrt, store
from smcstudy.kernels.exponential import horner, vector_log

# For fewer draws than this, starting the lanes costs more than it saves.
_FEWEST = 16
# As many as SFC64's author asks for after seeding three words.
WARM_UP = 18
# Each lane's counter starts elsewhere, so no two can ever be in the same state. Then the number 1.
COUNTERS = np.arange(LANES, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
_COUNTERS, _ONES = COUNTERS.view(float), np.ones(LANES, np.uint64).view(float)
# Taylor series in the square of the angle, highest power first: exact to rounding within ±π/4.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(9)))

_plus, _xor, _or = on_bits("add"), on_bits("xor"), on_bits("or_")
_left_3, _left_24, _left_63 = (shift("shl", bits) for bits in (3, 24, 63))
_right_11, _right_12, _right_40 = (shift("lshr", bits) for bits in (11, 12, 40))

State = tuple[Any, Any, Any, Any]


def stream(seed: int, purpose: str, *labels: int, reusing: Rng | None = None) -> Rng:
    """An independent generator for each purpose and each tuple of labels under one root seed.

    Handing a new Generator to compiled code costs a tenth of a small run, so one can be reused.
    """
    key = (zlib.crc32(purpose.encode()), *map(int, labels))
    bits = np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key))
    if reusing is None:
        return np.random.Generator(bits)
    reusing.bit_generator.state = bits.state
    return reusing


@helper
def standard_normal(rng: Rng, n: int) -> Floats:
    if n < _FEWEST:
        return rng.standard_normal(n)
    return _normals(rng.random(), rng.random(), rng.random(), n)


@helper
def uniform(rng: Rng, n: int) -> Floats:
    return rng.random(n) if n < _FEWEST else _uniforms(rng.random(), rng.random(), rng.random(), n)


@inlined
def _next_word(state: State) -> tuple[Any, State]:
    a, b, c, counter = state
    word, rotated = _plus(_plus(a, b), counter), _or(_left_24(c), _right_40(c))
    return word, (
        _xor(b, _right_11(b)),
        _plus(c, _left_3(c)),
        _plus(rotated, word),
        _plus(counter, load(_ONES, 0)),
    )


@inlined
def _seeded(a: float, b: float, c: float) -> State:
    state = splat(a), splat(b), splat(c), load(_COUNTERS, 0)
    for _ in range(WARM_UP):
        _, state = _next_word(state)
    return state


@inlined
def _from_one_to_two(word: Any) -> Any:
    """Uniform on [1, 2), from the top 52 bits."""
    return _or(_right_12(word), 1.0)


@kernel
def _uniforms(a: float, b: float, c: float, n: int) -> Floats:
    state, draws = _seeded(a, b, c), np.empty(n)
    for i in range(0, n, LANES):
        word, state = _next_word(state)
        store(draws, i, _from_one_to_two(word) - 1.0)
    return draws


@kernel
def _normals(a: float, b: float, c: float, n: int) -> Floats:
    """Box and Muller's method. The angle lies within ±π/2, and the radius has a random sign."""
    pairs = -(-n // (2 * LANES)) * LANES
    state, draws = _seeded(a, b, c), np.empty(2 * pairs)
    # Three short loops overlap their long chains of operations better than one would.
    for i in range(0, 2 * pairs, LANES):
        word, state = _next_word(state)
        store(draws, i, word)
    for i in range(0, 2 * pairs, 2 * LANES):
        word = load(draws, i)
        radius = sqrt(vector_log(2.0 - _from_one_to_two(word)) * -2.0)
        store(draws, i, _xor(radius, _left_63(word)))
    for i in range(0, 2 * pairs, 2 * LANES):
        radius, half = (
            load(draws, i),
            (_from_one_to_two(load(draws, i + LANES)) - 1.5) * (np.pi / 2),
        )
        sine, cosine = half * horner(_SINE, half * half), horner(_COSINE, half * half)
        store(draws, i, radius * (cosine - sine) * (cosine + sine))
        store(draws, i + LANES, (radius + radius) * sine * cosine)
    return draws[:n]
