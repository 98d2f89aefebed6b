"""The likelihood of one record, estimated by the filter at ever new values of the parameters."""

from collections.abc import Collection
from typing import Any

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.compiler.jit import compiled
from smcstudy.filters.method import Method
from smcstudy.filters.run import NoCollector, filter_record, needs_of
from smcstudy.filters.targets import Target
from smcstudy.modelling.binding import rebound
from smcstudy.modelling.generators import DrawingInBulk
from smcstudy.modelling.runner import Runner

_TARGET, _COLLECTOR, _NO_TIMES = Target(), NoCollector(), np.zeros(0, np.int64)


class Likelihood:
    def __init__(
        self, runner: Runner, method: Method, observations: Floats, fields: Collection[str]
    ) -> None:
        """`fields` are those in which a model may differ from the runner's."""
        self.runner, self.method, self.fields = runner, method, set(fields)
        self.observations, self.needs = observations, needs_of(method, _TARGET)
        self.rows = observations.reshape(len(observations), -1)

    def __call__(self, model: Any, n: int, rng: Rng) -> float:
        """Its logarithm: -inf if the cloud collapsed, and NaN if a weight was not a number."""
        runner, traced = self.runner, self.runner.trace(self.needs, n)
        is_traced = traced and self.fields.issubset(traced.fields)
        parts = self.method, _TARGET, _COLLECTOR
        if traced and is_traced and runner.compile:
            traced.take_values(model)
            run: Any = compiled(filter_record)
            return run(traced.model, *parts, self.rows, _NO_TIMES, n, rng).log_likelihood
        bound = rebound(runner.model, model)
        bound = DrawingInBulk(bound) if is_traced else bound
        run = runner(filter_record, bound, *parts, self.observations, _NO_TIMES, n, rng)
        return run.log_likelihood


def log_mean_exp(logs: Floats) -> tuple[float, float]:
    """The logarithm of the mean likelihood, and its jackknife standard error."""
    count, nothing = len(logs), [-np.inf]
    with np.errstate(all="ignore"):
        before = np.logaddexp.accumulate(np.append(nothing, logs))
        after = np.logaddexp.accumulate(np.append(nothing, logs[::-1]))[::-1]
        without_each = np.logaddexp(before[:-1], after[1:])
        return float(before[-1] - np.log(count)), float(np.sqrt((count - 1) * without_each.var()))
