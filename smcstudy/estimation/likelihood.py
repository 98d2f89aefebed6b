"""The likelihood of one record, estimated by the filter at ever new values of the parameters."""

from collections.abc import Collection
from typing import Any

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.filters.method import Method
from smcstudy.filters.run import Changed, NoCollector, run_record
from smcstudy.filters.targets import Target
from smcstudy.modelling.runner import Runner


class Likelihood:
    def __init__(
        self, runner: Runner, method: Method, observations: Floats, fields: Collection[str]
    ) -> None:
        """`fields` are those in which a model may differ from the runner's."""
        self.runner, self.fields = runner, frozenset(fields)
        self.problem = method, Target(), NoCollector(), observations, np.zeros(0, np.int64)

    def __call__(self, model: Any, n: int, rng: Rng) -> float:
        """Its logarithm: -inf if the cloud collapsed, and NaN if a weight was not a number."""
        changed = Changed(model, self.fields)
        return run_record(self.runner, *self.problem, n, rng, changed).log_likelihood


def log_mean_exp(logs: Floats) -> tuple[float, float]:
    """The logarithm of the mean likelihood, and its jackknife standard error."""
    count, nothing = len(logs), [-np.inf]
    with np.errstate(all="ignore"):
        before = np.logaddexp.accumulate(np.append(nothing, logs))
        after = np.logaddexp.accumulate(np.append(nothing, logs[::-1]))[::-1]
        without_each = np.logaddexp(before[:-1], after[1:])
        return float(before[-1] - np.log(count)), float(np.sqrt((count - 1) * without_each.var()))
