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
from smcstudy.filters.step import step
from smcstudy.kernels.clouds import gather, identity
from smcstudy.kernels.draws import standard_normal
from smcstudy.kernels.elementary import exponentials
from smcstudy.kernels.resampling import SYSTEMATIC
from smcstudy.kernels.weights import Weighed, weighed
from smcstudy.model_checks.inspection import Shapes
from smcstudy.modelling.binding import own, rebound
from smcstudy.runners.engine import Engine, Needs
from smcstudy.runners.plain import Plain
from smcstudy.tracing.programs import START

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
            bound, factors = high if np.isinf(low) else low, exponentials(steps)
            for i in range(len(row)):
                row[i] = bound + (row[i] - bound) * factors[i]
        else:
            factors = exponentials(steps)
            for i in range(len(row)):
                odds = (row[i] - low) * factors[i]
                share = min(max(odds / (odds + high - row[i]), _MARGIN), 1 - _MARGIN)
                row[i] = low + (high - low) * share


@with_methods
class Perturbed(NamedTuple):
    """As much of an `Engine` as the bootstrap and the guided step use."""

    model: Engine  # whose particles carry parameters
    walk: Walk

    def evaluated(self, program: int, t: int, x: Floats, y: Floats) -> Floats:
        return self.model.evaluated(program, t, x, y)

    def propagated(
        self, t: int, x: Floats, parents: Indices, carried: Floats, y: Floats, rng: Rng
    ) -> Weighed:
        x = gather(x, parents) if len(parents) else x.copy()
        take_step(x[len(x) - len(self.walk.sd) :], self.walk, rng)
        moved = self.model.propagated(t, x, parents[:0], carried, y, rng)
        return _with_invalid_weights_zero(moved) if np.isnan(moved.weights.total) else moved


@kernel
def _with_invalid_weights_zero(moved: Weighed) -> Weighed:
    """A particle may wander to parameters at which the model has no meaning."""
    logs = moved.log_weights
    return weighed(moved.x, np.where(logs < np.inf, logs, -np.inf), logs[:0])


class Carrying(NamedTuple):
    """A model that cannot be traced, in plain Python, with an array in each fitted field."""

    bound: Any
    fitted: Fitted
    shapes: Shapes
    guided: bool

    def _parts(self, x: Floats) -> tuple[Plain, Floats, Floats]:
        states, theta = np.split(x, [len(x) - len(self.fitted.labels)])
        model = rebound(self.bound, self.fitted.put_into(own(self.bound), theta))
        return Plain(model, Needs(self.guided), self.shapes), states, theta

    def drawn(self, program: int, t: int, x: Floats, y: Floats, rng: Rng) -> Floats:
        plain, states, theta = self._parts(x)
        return np.vstack([plain.drawn(program, t, states, y, rng), theta])

    def propagated(
        self, t: int, x: Floats, parents: Indices, carried: Floats, y: Floats, rng: Rng
    ) -> Weighed:
        plain, states, theta = self._parts(x)
        moved = plain.propagated(t, states, parents, carried, y, rng)
        return moved._replace(x=np.vstack([moved.x, theta]))


@generic
def one_pass(
    engine: Engine, walk: Walk, method: Method, swarm: Floats, observations: Floats, rng: Rng
) -> tuple[Floats, float]:
    """The new swarm, and the pass's log-likelihood.

    That is of the perturbed model. An observation that no particle can explain is passed over.
    """
    model, n, log_likelihood = Perturbed(engine, walk), swarm.shape[1], 0.0
    first = engine.drawn(START, 0, swarm, np.empty(0), rng)
    cloud = equally_weighted(first, identity(n), 0.0, 0.0)
    for t in range(1, len(observations) + 1):
        cloud = step(model, method, cloud, t, observations[t - 1], rng)  # type: ignore[arg-type]
        if has_failed(cloud):
            cloud, log_likelihood = equally_weighted(cloud.x, cloud.parents, 0.0, 0.0), -np.inf
    x = resampled(SYSTEMATIC, cloud, n, rng).x
    return x[len(x) - len(swarm) :], log_likelihood + cloud.log_likelihood
