"""Sequential Monte Carlo minimisation: particles carry costs, and need no probability model.

Each of the optional methods below replaces the choice that its `otherwise` makes.
"""

from typing import Any, NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import generic, helper, kernel, requires
from smcstudy.kernels.clouds import (
    all_finite,
    as_floats,
    as_rows,
    copy_into,
    gather,
    is_observed,
    per_particle,
)
from smcstudy.kernels.functions import exp, log
from smcstudy.kernels.resampling import resample
from smcstudy.kernels.weights import dot
from smcstudy.modelling.protocols import Problem


class Minimised(NamedTuple):
    estimate: Floats  # (T, d): the mean under β
    lowest_cost_estimate: Floats
    marginal_cost: Floats  # the least in the cloud
    cloud: Floats  # (times shown, points shown, d)
    failure_time: int


@kernel
def _favouring_the_least(costs: Floats, power: float) -> Floats:
    """(C - min C + 1/M)^-power, scaled so that the largest is 1."""
    excess = (costs - costs.min()) * len(costs) + 1
    return 1 / excess if power == 1 else exp(-power * log(excess))


@requires("selection_weights", otherwise=lambda problem, costs: _favouring_the_least(costs, 1.0))
def _selection(problem: Any, costs: Floats) -> Floats:
    return per_particle(problem.selection_weights(costs), len(costs))


@requires("carried_cost", otherwise=lambda problem, costs: costs)
def _carried(problem: Any, costs: Floats) -> Floats:
    return per_particle(problem.carried_cost(costs), len(costs))


@requires("combine", otherwise=lambda problem, marginal, carried: marginal + carried)
def _combined(problem: Any, marginal: Floats, carried: Floats) -> Floats:
    return per_particle(problem.combine(marginal, carried), len(carried))


@requires(
    "estimate_weights", otherwise=lambda problem, costs, power: _favouring_the_least(costs, power)
)
def _beta(problem: Any, costs: Floats, power: float) -> Floats:
    return per_particle(problem.estimate_weights(costs), len(costs))


@requires("point", otherwise=lambda problem, x: x)
def points_of(problem: Any, x: Floats) -> Floats:
    """What the cost is a function of, where a particle holds more than that."""
    return as_floats(problem.point(x))


@helper
def marginal_costs(problem: Problem, t: int, points: Floats, y: Values) -> Floats:
    n = points.shape[-1]
    return per_particle(problem.cost(t, points, y), n) if is_observed(y) else np.zeros(n)


@kernel
def _are_weights(weights: Floats) -> bool:
    return all_finite(weights) and weights.min() >= 0 and weights.sum() > 0


@generic
def minimise(
    problem: Problem,
    scheme: int,
    power: float,
    observations: Floats,
    counts: np.ndarray,
    shown: np.ndarray,
    most_shown: int,
    rng: Rng,
) -> Minimised:
    """counts[t] is M_t, from t = 0. A sample of the cloud is kept at each of the times `shown`."""
    x, costs = as_floats(problem.first_points(rng, counts[0])), np.zeros(counts[0])
    length, size = len(observations), points_of(problem, x).size // counts[0]
    found = Minimised(
        np.empty((length, size)),
        np.empty((length, size)),
        np.empty(length),
        np.full((len(shown), most_shown, size), np.nan),
        0,
    )
    for t in range(1, length + 1):
        weights = _selection(problem, costs)
        if not _are_weights(weights):
            return Minimised(found[0], found[1], found[2], found[3], t)
        parents = resample(scheme, weights, weights.sum(), counts[t], rng)
        x = as_floats(problem.propagate(t, gather(x, parents), rng))
        points = points_of(problem, x)
        marginal = marginal_costs(problem, t, points, observations[t - 1])
        costs = _combined(problem, marginal, _carried(problem, gather(costs, parents)))
        if not _note(
            found,
            t,
            shown,
            as_rows(points, len(costs)),
            marginal,
            costs,
            _beta(problem, costs, power),
        ):
            return Minimised(found[0], found[1], found[2], found[3], t)
    return found


@kernel
def _note(
    found: Minimised,
    t: int,
    shown: np.ndarray,
    rows: Floats,
    marginal: Floats,
    costs: Floats,
    beta: Floats,
) -> bool:
    """False if something is not a number."""
    if not _are_weights(beta):
        return False
    best, total = costs.argmin(), beta.sum()
    for k in range(len(rows)):
        found.estimate[t - 1, k], found.lowest_cost_estimate[t - 1, k] = (
            dot(beta, rows[k]) / total,
            rows[k, best],
        )
    found.marginal_cost[t - 1] = marginal.min()
    for row in np.flatnonzero(shown == t):
        kept = min(found.cloud.shape[1], len(costs))
        for i in range(kept):
            copy_into(found.cloud[row, i], rows[:, i * len(costs) // kept])
    return all_finite(found.estimate[t - 1])
