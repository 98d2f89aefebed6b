"""From log weights to weights, and sums under them."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats
from smcstudy.compiler.jit import inlined, kernel
from smcstudy.compiler.loops import prefetch
from smcstudy.compiler.simd import LANES, fma, lane_max, lane_sum, load_or, splat, store, where_less
from smcstudy.kernels.exponential import vector_exp


class Weights(NamedTuple):
    relative: Floats  # scaled so that the largest is 1
    total: float  # of the relative weights
    log_total: float  # of the weights as given: -inf if all are zero, NaN if one is NaN or +inf
    ess: float


@inlined
def _read_ahead(values: Floats, i: int) -> None:
    prefetch(np.int64(values.ctypes.data) + 8 * i + 4096)


@kernel
def largest(values: Floats) -> float:
    """The maximum, NaN aside."""
    top = splat(-np.inf)
    for i in range(0, values.size, LANES):
        lanes = load_or(values, i, -np.inf)
        top = where_less(top, lanes, lanes, top)
    return lane_max(top)


@kernel
def exponentiate(log_weights: Floats) -> Weights:
    top = largest(log_weights)
    if top == -np.inf:
        top = 0.0
    relative = np.empty(log_weights.size)
    sums = squares = splat(0.0)
    for i in range(0, log_weights.size, LANES):
        _read_ahead(log_weights, i)
        _read_ahead(relative, i)
        lanes = vector_exp(load_or(log_weights, i, -np.inf) - top)
        store(relative, i, lanes)
        sums = sums + lanes
        squares = fma(lanes, lanes, squares)
    total = lane_sum(sums)
    return Weights(relative, total, top + np.log(total), total * total / lane_sum(squares))


@kernel
def dot(weights: Floats, values: Floats) -> float:
    """Σ weights * values, in which a zero weight silences any value, even NaN."""
    sums = splat(0.0)
    for i in range(0, weights.size, LANES):
        lanes = load_or(weights, i, 0.0)
        sums = fma(lanes, where_less(0.0, lanes, load_or(values, i, 0.0), 0.0), sums)
    return lane_sum(sums)


@kernel
def weighted_mean(weights: Weights, rows: Floats) -> Floats:
    means = np.empty(len(rows))
    for k in range(len(rows)):
        means[k] = dot(weights.relative, rows[k]) / weights.total
    return means
