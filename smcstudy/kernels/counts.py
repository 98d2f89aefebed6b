"""Exact binomial and Poisson draws for a block of particles, in vector lanes.

Small means go by inversion. Large ones go by Hörmann's transformed rejection ("The generation of
binomial random variates", and "The transformed rejection method for generating Poisson random
variables"). A parameter out of its range gives NaN.
"""

import numpy as np

from smcstudy.arrays import Floats
from smcstudy.compiler.jit import inlined, kernel
from smcstudy.compiler.simd import (
    LANES,
    Vector,
    absolute,
    any_less,
    floor,
    fma,
    load,
    load_or,
    splat,
    sqrt,
    store_whole,
    where_equal,
    where_less,
)
from smcstudy.kernels.elementary import vector_log1p, vector_log_gamma
from smcstudy.kernels.exponential import vector_exp, vector_log
from smcstudy.kernels.lanes import BLOCK, PAIR, in_pairs, keep, next_uniforms, resumed

_INVERTED_UNDER = 40.0
# Inversion that has not ended by here has lost its way in rounding.
_FURTHEST = 140
_RECIPROCALS = 1 / np.arange(1.0, _FURTHEST + 3)
_PENDING, _MOST = -1.0, 1e18
# From here on, differences of log factorials would lose their digits.
_HUGE = 1e9
# The rows of the scratch space.
ROWS = 6
_DRAWS, _SIZES, _CHANCES, _PLACES, _FOUND, _FLIPS = range(ROWS)


@inlined
def _recurrence(size: Vector, p: Vector, is_poisson: bool) -> tuple[Vector, Vector, Vector]:
    """f(0), a and b, where f(k + 1) = f(k) (a - b k) / (k + 1). A large mean gives f(0) = 2."""
    if is_poisson:
        return where_less(size, _INVERTED_UNDER, vector_exp(0.0 - size), 2.0), size, splat(0.0)
    odds, first = p / (1.0 - p), vector_exp(size * vector_log1p(0.0 - p))
    return where_less(size * p, _INVERTED_UNDER, first, 2.0), size * odds, odds


@kernel
def _invert(lanes: Floats, work: Floats, count: int, is_poisson: bool) -> None:
    """Two vectors at a time, as each step waits on the one before."""
    state = resumed(lanes)
    for i in range(0, count, PAIR):
        j = i + LANES
        size, other_size = load(work, _SIZES * BLOCK + i), load(work, _SIZES * BLOCK + j)
        f, a, b = _recurrence(size, load(work, _CHANCES * BLOCK + i), is_poisson)
        g, c, d = _recurrence(other_size, load(work, _CHANCES * BLOCK + j), is_poisson)
        u, state = next_uniforms(state)
        v, state = next_uniforms(state)
        k, m = where_less(1.5, f, _PENDING, 0.0), where_less(1.5, g, _PENDING, 0.0)
        u, v = u - f, v - g
        f, g = where_less(1.5, f, 0.0, f), where_less(1.5, g, 0.0, g)
        step = 0
        while any_less(0.0, where_less(u, v, v, u)) and step < _FURTHEST:
            for _ in range(2):
                k, m = where_less(0.0, u, k + 1.0, k), where_less(0.0, v, m + 1.0, m)
                f, g = f * (a * _RECIPROCALS[step]), g * (c * _RECIPROCALS[step])
                # A lane that has ended stays so, and its terms are kept from underflowing.
                f, g = where_less(0.0, u, f, 0.0), where_less(0.0, v, g, 0.0)
                u, v, a, c, step = u - f, v - g, a - b, c - d, step + 1
        store_whole(work, _DRAWS * BLOCK + i, where_less(0.0, u, _PENDING, k))
        store_whole(work, _DRAWS * BLOCK + j, where_less(0.0, v, _PENDING, m))
    keep(lanes, state)


@inlined
def _log_factorial_ratio(k: Vector, m: Vector, is_huge: bool) -> Vector:
    """log(k! / m!)"""
    plain = vector_log_gamma(k + 1.0) - vector_log_gamma(m + 1.0)
    if not is_huge:
        return plain
    gap = k - m
    stirling = fma(k + 0.5, vector_log1p(gap / m), gap * (vector_log(m) - 1.0))
    return where_less(_HUGE, where_less(k, m, k, m), stirling, plain)


@inlined
def _tried(size: Vector, p: Vector, u: Vector, v: Vector, is_poisson: bool) -> Vector:
    """One trial of rejection: the draw, or _PENDING."""
    mean = size if is_poisson else size * p
    sd, centred = sqrt(mean if is_poisson else mean * (1.0 - p)), u - 0.5
    edge = 0.5 - absolute(centred)
    if is_poisson:
        b = fma(sd, 2.53, 0.931)
        a, centre, most = fma(b, 0.02483, -0.059), mean + 0.43, splat(np.inf)
        is_sure = (0.9277 - v) * (b - 2.0) - 3.6224
    else:
        b = fma(sd, 2.53, 1.15)
        a, centre, most = fma(b, 0.0248, fma(p, 0.01, -0.0873)), mean + 0.5, size
        is_sure = (0.92 - v) * b - 4.2
    slope = a / edge
    k = floor(fma(slope + slope + b, centred, centre))
    hat = slope / edge + b
    safe, mode = where_less(k, 0.0, 0.0, where_less(most, k, 0.0, k)), floor(mean + p)
    is_huge = any_less(_HUGE, size)
    fall = _log_factorial_ratio(safe, mode, is_huge)
    if is_poisson:
        # The hat is scaled to the density itself, and not to that at the mode.
        inverse = 1.0 / mode
        log_peak = fma(mode, vector_log1p((mean - mode) * inverse), mode - mean)
        log_peak -= fma(
            vector_log(mode * (2 * np.pi)), 0.5, inverse * fma(inverse * inverse, -1 / 360, 1 / 12)
        )
        log_ratio = fma(safe - mode, vector_log(mean), log_peak) - fall
        scale = 1.1239 + 1.1328 / (b - 3.4)
    else:
        fall += _log_factorial_ratio(size - safe, size - mode, is_huge)
        log_ratio = (safe - mode) * vector_log(p / (1.0 - p)) - fall
        scale = (2.83 + 5.1 / b) * sd
    tested = where_less(log_ratio, vector_log((v + 1e-290) * scale / hat), _PENDING, k)
    found = where_less(edge, 0.07, tested, where_less(is_sure, 0.0, tested, k))
    return where_equal(safe, k, where_less(0.0, edge, found, _PENDING), _PENDING)


@kernel
def _reject(lanes: Floats, work: Floats, count: int, is_poisson: bool) -> None:
    """Packs the pending draws together, and tries them until none is left."""
    left, state = 0, resumed(lanes)
    for i in range(count):
        work[_SIZES, left], work[_CHANCES, left] = work[_SIZES, i], work[_CHANCES, i]
        work[_PLACES, left] = i
        left += work[_DRAWS, i] == _PENDING
    while left:
        for i in range(0, left, LANES):
            u, state = next_uniforms(state)
            v, state = next_uniforms(state)
            size, p = load(work, _SIZES * BLOCK + i), load(work, _CHANCES * BLOCK + i)
            store_whole(work, _FOUND * BLOCK + i, _tried(size, p, u, v, is_poisson))
        count, left = left, 0
        for i in range(count):
            size, p, place = work[_SIZES, i], work[_CHANCES, i], work[_PLACES, i]
            # An inversion that lost its way, once in 1e15 draws, takes the mean.
            is_lost = (size if is_poisson else size * p) < _INVERTED_UNDER
            found = np.floor(size if is_poisson else size * p) if is_lost else work[_FOUND, i]
            work[_DRAWS, np.uint64(place)] = found
            work[_SIZES, left], work[_CHANCES, left], work[_PLACES, left] = size, p, place
            left += found == _PENDING
    keep(lanes, state)


@kernel
def fill_counts(
    lanes: Floats, sizes: Floats, chances: Floats, out: Floats, work: Floats, is_poisson: bool
) -> None:
    """Binomial(sizes, chances), or Poisson(sizes). `work` is (ROWS, BLOCK)."""
    count, has_large = in_pairs(len(out)), False
    for i in range(0, count, LANES):
        size, p = load_or(sizes, i, 0.0), splat(0.0)
        # A flip is 0, or 1 where the failures are drawn, or NaN where a parameter is invalid.
        flip = where_less(size, 0.0, np.nan, where_less(size, _MOST, 0.0, np.nan))
        if not is_poisson:
            p = load_or(chances, i, 0.0)
            flip = where_equal(size, floor(size), flip, np.nan) + where_less(0.5, p, 1.0, 0.0)
            p = where_less(0.5, p, 1.0 - p, p)
            flip = where_equal(absolute(p), p, flip, np.nan)
        store_whole(work, _FLIPS * BLOCK + i, flip)
        store_whole(work, _SIZES * BLOCK + i, where_equal(flip, flip, size, 0.0))
        store_whole(work, _CHANCES * BLOCK + i, where_equal(flip, flip, p, 0.0))
    _invert(lanes, work, count, is_poisson)
    for i in range(0, count, LANES):
        has_large |= any_less(load(work, _DRAWS * BLOCK + i), 0.0)
    if has_large:
        _reject(lanes, work, len(out), is_poisson)
    for i in range(len(out)):
        draw, flip = work[_DRAWS, i], work[_FLIPS, i]
        out[i] = draw + flip * (sizes[i] - 2 * draw)
