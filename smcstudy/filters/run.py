"""The filter over a whole record, keeping only the cloud at hand."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng
from smcstudy.filters.step import Method, has_failed, is_due, resampled, start, step
from smcstudy.filters.targets import Target, evaluate
from smcstudy.kernels.clouds import all_finite, copy_into
from smcstudy.kernels.jit import generic
from smcstudy.kernels.weights import weighted_mean
from smcstudy.models.protocols import Model


class FilterRun(NamedTuple):
    estimate: Floats  # (times, components), NaN from a failure on
    ess: Floats
    log_likelihood: float  # -inf if the cloud collapsed, NaN if a weight was not a number
    failure_time: int  # 0 if there was none
    redraws: int
    interventions: int
    capped_steps: int


@generic
def filter_record(
    model: Model,
    method: Method,
    target: Target,
    after_resampling: bool,
    observations: Floats,
    times: np.ndarray,
    n: int,
    rng: Rng,
) -> FilterRun:
    """Estimate at the given times, which count from 1 and increase."""
    cloud = start(model, n, rng)
    estimate = np.full((len(times), len(evaluate(model, target, cloud.x))), np.nan)
    ess = np.full(len(times), np.nan)
    row = redraws = interventions = capped = 0
    for t in range(1, len(observations) + 1):
        cloud = step(model, method, cloud, t, observations[t - 1], rng)
        redraws += cloud.redraws
        interventions += cloud.redraws > 0 or cloud.capped
        capped += cloud.capped
        if has_failed(cloud):
            return FilterRun(estimate, ess, cloud.log_mass, t, redraws, interventions, capped)
        weights = cloud.weights
        if after_resampling and is_due(method, weights):
            cloud = resampled(method.scheme, cloud, len(weights.relative), rng)
        if row < len(times) and times[row] == t:
            copy_into(estimate[row], weighted_mean(cloud.weights, evaluate(model, target, cloud.x)))
            if not all_finite(estimate[row]):
                return FilterRun(estimate, ess, np.nan, t, redraws, interventions, capped)
            ess[row] = weights.ess
            row += 1
    return FilterRun(estimate, ess, cloud.log_likelihood, 0, redraws, interventions, capped)
