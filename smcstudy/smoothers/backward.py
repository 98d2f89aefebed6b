"""One step of forward-only FFBS: each new particle's mean under the backward kernel."""

from typing import Any

import numpy as np

from smcstudy.arrays import Floats, Indices, Values
from smcstudy.compiler.jit import generic, helper, kernel, requires
from smcstudy.kernels.clouds import gather, identity, is_constant, per_particle
from smcstudy.kernels.gauss_transform import fast_means
from smcstudy.kernels.gaussian import whiten
from smcstudy.kernels.pair_sums import direct_means
from smcstudy.kernels.weights import Weights, dot, exponentiate
from smcstudy.modelling.protocols import Model
from smcstudy.smoothers.statistics import factors, terms


@requires("_gaussian_form", otherwise=lambda law, x: (np.empty((0, 0)), np.empty((0, 0))))
def gaussian_form(law: Any, x: Floats) -> tuple[Floats, Floats]:
    """The means (d, n), and the Cholesky factor of the covariance if all particles share one."""
    return law._gaussian_form(x)


@requires("logpdf", otherwise=lambda law, values: np.full(values.shape[-1], np.nan))
def log_density(law: Any, values: Floats) -> Floats:
    """A model with no density never gets here, but the call must still compile."""
    return per_particle(law.logpdf(values), values.shape[-1])


@helper
def backward_weights(law: Any, log_weights: Floats, repeated: Floats) -> Weights:
    """Of the old particles, given one new particle that `repeated` holds once for each."""
    return _summed(log_weights, log_density(law, repeated))


@kernel
def _summed(log_weights: Floats, log_densities: Floats) -> Weights:
    log_products = np.empty(len(log_weights))
    for j, log_weight in enumerate(log_weights):
        log_products[j] = log_weight + log_densities[j] if log_weight > -np.inf else -np.inf
    return exponentiate(log_products)


@generic
def backward_sums(
    model: Model,
    t: int,
    y: Values,
    x: Floats,
    log_weights: Floats,
    sums: Floats,
    x_next: Floats,
    gain: float,
    rows: Indices,
    is_fast: bool,
) -> Floats:
    """The mean of gain * S + (1 - gain) * sums, for those of the new particles in `rows`."""
    law, n = model.transition(t, x), x.shape[-1]
    means, factor = gaussian_form(law, x)
    left, right = factors(model, t, x, x_next, y)
    if len(factor) and len(left) and len(rows):
        targets = x_next.reshape(len(factor), -1)
        return _by_products(
            means, factor, log_weights, sums, targets, left, right, gain, rows, is_fast
        )
    result = np.empty((len(sums), len(rows)))
    for i in range(len(rows)):
        repeated = gather(x_next, np.full(n, rows[i]))
        weights = backward_weights(law, log_weights, repeated)
        _blend(weights, terms(model, t, x, repeated, y), sums, gain, result, i)
    return result


@kernel
def _blend(weights: Weights, new: Floats, old: Floats, gain: float, result: Floats, i: int) -> None:
    for k in range(len(old)):
        total = gain * dot(weights.relative, new[k]) + (1 - gain) * dot(weights.relative, old[k])
        result[k, i] = total / weights.total


@kernel
def _by_products(
    means: Floats,
    factor: Floats,
    log_weights: Floats,
    sums: Floats,
    targets: Floats,
    left: Floats,
    right: Floats,
    gain: float,
    rows: Indices,
    is_fast: bool,
) -> Floats:
    """With S = left(x) * right(x′), all that is needed are means of functions of x alone."""
    count, n = sums.shape
    # A product with a constant factor needs no column of its own.
    columns, own_column = np.empty((2 * count, n)), np.zeros(count, np.int64)
    used, folded = count, np.zeros(count, np.bool_)
    for k in range(count):
        folded[k] = is_constant(right[k])
        for j in range(n):
            columns[k, j] = (1 - gain) * sums[k, j]
        if folded[k]:
            for j in range(n):
                columns[k, j] += gain * right[k, 0] * left[k, j]
        elif not is_constant(left[k]):
            for j in range(n):
                columns[used, j] = left[k, j]
            own_column[k] = used
            used += 1
    found = _kernel_means(
        means, factor, log_weights, columns[:used], gather(targets, rows), is_fast
    )
    for k in range(count):
        if not folded[k]:
            for i, row in enumerate(rows):
                mean_left = found[own_column[k], i] if own_column[k] else left[k, 0]
                found[k, i] += gain * right[k, row] * mean_left
    return found[:count]


@kernel
def _kernel_means(
    means: Floats,
    factor: Floats,
    log_weights: Floats,
    columns: Floats,
    targets: Floats,
    is_fast: bool,
) -> Floats:
    """Leaves out the dead, which may hold NaN, and standardises round the heaviest particle."""
    alive, count, heaviest = identity(len(log_weights)), 0, 0
    for j, log_weight in enumerate(log_weights):
        alive[count] = j
        count += log_weight > -np.inf
        heaviest = j if log_weight > log_weights[heaviest] else heaviest
    alive, top = alive[:count], log_weights[heaviest]
    if count < len(log_weights):
        columns = gather(columns, alive)
    sources, relative = gather(means, alive), gather(log_weights, alive)
    for j in range(count):
        relative[j] -= top
    for points in (sources, targets):
        for k in range(len(points)):
            centre, row = means[k, heaviest], points[k]
            for j in range(len(row)):
                row[j] -= centre
        whiten(points, factor)
    if is_fast and len(factor) == 1:
        return fast_means(sources, relative, columns, targets)
    return direct_means(sources, relative, columns, targets)
