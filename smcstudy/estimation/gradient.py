"""Recursive maximum likelihood: a step up the gradient of log p(Y_t | Y_1..Y_{t-1}) at each t."""

from typing import Any, NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import generic, kernel, with_methods
from smcstudy.filters.cloud import has_failed
from smcstudy.filters.method import Method
from smcstudy.filters.step import step
from smcstudy.modelling.protocols import Scored
from smcstudy.smoothers.forward import Smoothed, Smoother, carry, record_mean, statistic


@with_methods
class _ScoreAsStatistic(NamedTuple):
    model: Scored

    def transition(self, t: int, x: Floats) -> Any:
        return self.model.transition(t, x)

    def statistics(self, t: int, x: Floats, x_next: Floats, y: Values) -> Values:
        return self.model.score(t, x, x_next, y)


@generic
def gradient_ascent(
    model: Scored,
    method: Method,
    smoother: Smoother,
    smoothed: Smoothed,
    observations: Floats,
    steps: Floats,
    path: Floats,
    rng: Rng,
    burn_in: int,
) -> tuple[Smoothed, list[Any]]:
    """As `online_em`. The sums hold each path's score, less the mean of them all.

    By Fisher's identity, their mean one step later is then the gradient that is wanted.
    """
    models: list[Any] = []
    for k in range(len(observations)):
        t, y = smoothed.time + 1, observations[k]
        cloud = step(model, method, smoothed.cloud, t, y, rng)
        if has_failed(cloud):
            return Smoothed(cloud, smoothed.sums, t), models
        scored: Any = _ScoreAsStatistic(model)
        smoothed = Smoothed(cloud, carry(scored, smoother, smoothed, cloud, y, 0.5, rng), t)
        gradient = _doubled_and_centred(smoothed.sums, statistic(smoothed))
        if t > burn_in:
            model = model.ascend(steps[k] * gradient)
        models.append(model)
        record_mean(cloud, path[k])
    return smoothed, models


@kernel
def _doubled_and_centred(halves: Floats, means: Floats) -> Floats:
    """A gain of one half gives half of score + sums. Mends that in place, and returns the mean."""
    for k in range(len(halves)):
        for i in range(halves.shape[1]):
            halves[k, i] = 2 * (halves[k, i] - means[k])
    return np.multiply(2, means)
