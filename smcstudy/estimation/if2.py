"""Iterated filtering, of Ionides, Nguyen, Atchadé, Stoev and King: one pass through the record.

Each particle carries parameters of its own, in the rows after its state. They take a random step
before each observation, and are resampled with it.
"""

from typing import Any, NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Indices, Rng
from smcstudy.compiler.jit import generic, kernel, with_methods
from smcstudy.estimation.fitted import Fitted
from smcstudy.filters.cloud import equally_weighted, has_failed, resampled
from smcstudy.filters.method import Method
from smcstudy.filters.moves import by_its_methods
from smcstudy.filters.step import step
from smcstudy.kernels.clouds import as_rows, gather, identity
from smcstudy.kernels.draws import standard_normal
from smcstudy.kernels.functions import exp
from smcstudy.kernels.resampling import SYSTEMATIC
from smcstudy.kernels.weights import Weighed, weighed
from smcstudy.modelling.binding import own, rebound

# A parameter that rounding put on its bound would stay there.
_MARGIN = 1e-12


class Walk(NamedTuple):
    low: Floats
    high: Floats
    sd: Floats  # of a step on the unbounded scale


@kernel
def take_step(theta: Floats, walk: Walk, rng: Rng) -> None:
    """In place. It is the normal step of the unbounded scale, taken without going there."""
    for k in range(len(theta)):
        row, low, high = theta[k], walk.low[k], walk.high[k]
        if walk.sd[k] == 0:
            continue
        steps = walk.sd[k] * standard_normal(rng, len(row))
        if np.isinf(low) and np.isinf(high):
            for i in range(len(row)):
                row[i] += steps[i]
        elif np.isinf(low) or np.isinf(high):
            bound, factors = high if np.isinf(low) else low, exp(steps)
            for i in range(len(row)):
                row[i] = bound + (row[i] - bound) * factors[i]
        else:
            factors = exp(steps)
            for i in range(len(row)):
                odds = (row[i] - low) * factors[i]
                share = min(max(odds / (odds + high - row[i]), _MARGIN), 1 - _MARGIN)
                row[i] = low + (high - low) * share


@with_methods
class Perturbed(NamedTuple):
    model: Any  # whose particles carry parameters
    walk: Walk

    def propagated(
        self, t: int, x: Floats, parents: Indices, carried: Floats, y: Floats, rng: Rng
    ) -> Weighed:
        x = gather(x, parents) if len(parents) else x.copy()
        take_step(x[len(x) - len(self.walk.sd) :], self.walk, rng)
        moved = self.model.propagated(t, x, parents[:0], carried, y, rng)
        return _without_the_senseless(moved) if np.isnan(moved.weights.total) else moved


@kernel
def _without_the_senseless(moved: Weighed) -> Weighed:
    """A particle may wander to parameters at which the model has no meaning."""
    logs = moved.log_weights
    return weighed(moved.x, np.where(logs < np.inf, logs, -np.inf), logs[:0])


class Carrying(NamedTuple):
    """A model that cannot be traced, in plain Python, with an array in each fitted field."""

    bound: Any
    fitted: Fitted
    state: tuple[int, ...]  # its shape
    guided: bool

    def _parts(self, x: Floats) -> tuple[Any, Floats, Floats]:
        states, theta = np.split(x, [int(np.prod(self.state))])
        model = rebound(self.bound, self.fitted.put_into(own(self.bound), theta))
        return model, states.reshape(*self.state, -1), theta

    def started(self, x: Floats, rng: Rng) -> Floats:
        (model, _, theta), n = self._parts(x), x.shape[1]
        return np.vstack([as_rows(model.initial().sample(rng, n), n), theta])

    def propagated(
        self, t: int, x: Floats, parents: Indices, carried: Floats, y: Floats, rng: Rng
    ) -> Weighed:
        model, states, theta = self._parts(x)
        states, log_weights = by_its_methods(model, self.guided, t, states, parents, y, rng)
        return weighed(np.vstack([states, theta]), np.array(log_weights), carried)


@generic
def one_pass(
    model: Perturbed, method: Method, first: Floats, observations: Floats, rng: Rng
) -> tuple[Floats, float]:
    """From a cloud whose last rows hold the swarm: the new swarm, and the pass's log-likelihood.

    That is of the perturbed model. An observation that no particle can explain is passed over.
    """
    n, log_likelihood = first.shape[1], 0.0
    cloud = equally_weighted(model.model.started(first, rng), identity(n), 0.0, 0.0)
    for t in range(1, len(observations) + 1):
        cloud = step(model, method, cloud, t, observations[t - 1], rng)  # type: ignore[arg-type]
        if has_failed(cloud):
            cloud, log_likelihood = equally_weighted(cloud.x, cloud.parents, 0.0, 0.0), -np.inf
    x = resampled(SYSTEMATIC, cloud, n, rng).x
    return x[len(x) - len(model.walk.sd) :], log_likelihood + cloud.log_likelihood
