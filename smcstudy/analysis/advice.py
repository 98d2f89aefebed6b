"""How many particles reach a goal, and how many replicates reach a precision."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from smcstudy.analysis.errors import THEORY, ErrorAnalysis
from smcstudy.analysis.grouping import normal_draws, per_variant, quiet
from smcstudy.analysis.power_law import TOLERANCE, Curve, fit_power_law, half_width
from smcstudy.arrays import Floats

_MOST = 1e12
# The theorem's limit has set in once the error at the largest N may be within this factor of it.
_NEAR_THE_LIMIT = 1.25
# The standard deviation allowed for terms of higher order, where none has been seen.
_BENDING = 0.015
# What `advise` and a report's summary call the advice for each summary over time.
GOALS = {"pooled": "pooled_error", "headline": "error", "worst": "worst_error"}


class Advice(NamedTuple):
    target: float
    n_particles: float  # NaN if the curve does not fall
    low: float
    high: float
    cpu_seconds: float
    extrapolated: bool
    by_theorem: bool = False


def _crossing(
    log_n: Floats, log_values: Floats, goal: float, beyond: float, before: float
) -> float:
    """The log N from which a piecewise-linear curve stays below `goal`."""
    above = np.flatnonzero(log_values > goal)
    if len(above) and above[-1] == len(log_n) - 1:
        return log_n[-1] + (goal - log_values[-1]) / beyond if beyond < -TOLERANCE else np.nan
    k = above[-1] if len(above) else 0
    slope = np.diff(log_values)[k] / np.diff(log_n)[k] if len(above) else before
    return log_n[k] + (goal - log_values[k]) / slope


def _slopes_before(log_n: Floats, logs: Floats, theory: float) -> Floats:
    """Under the smallest N: the theory's, unless the first two points are clearly steeper."""
    if len(log_n) > 1:
        first = (logs[:, 1] - logs[:, 0]) / (log_n[1] - log_n[0])
        if first[0] + 2 * np.std(first) < theory:
            return np.minimum(first, theory)
    return theory + TOLERANCE / 2 * normal_draws(1)[: len(logs)]


def _by_measurements(curve: Curve, logs: Floats, goal: float, theory: float) -> Floats:
    """Between the measured points. Past them, at the theory's slope unless the fit is slower."""
    fit, log_n = fit_power_law(curve, theory), np.log(curve.x)
    # Terms of higher order bend the curve a little, and more where the fit has seen them.
    doubt = np.hypot(_BENDING, np.nan_to_num(fit.slope - theory))
    slopes = np.full(len(logs), theory)
    if fit.verdict == "slower":
        slopes, doubt = (logs[:, -1] - logs[:, -2]) / (log_n[-1] - log_n[-2]), TOLERANCE
    slopes += doubt * normal_draws(1)[: len(logs)]
    slopes[1:] = np.minimum(slopes[1:], min(slopes[0] / 3, -2 * TOLERANCE))
    rows = zip(logs, slopes, _slopes_before(log_n, logs, theory), strict=True)
    return np.array([_crossing(log_n, row, goal, *outside) for row, *outside in rows])


def _by_theorem(largest: float, departures: Floats, log_limit_n: float) -> Floats:
    """The error's log ratio to its limit, as measured at the largest N, fades as N^-1/2."""
    log_n = np.full(len(departures), log_limit_n)
    for _ in range(20):
        fading = np.minimum(np.sqrt(largest * np.exp(-log_n)), 1)
        log_n = log_limit_n + 2 * departures * fading
    # How fast it fades is itself uncertain.
    doubt = np.linalg.norm([departures[0], departures.std(), _BENDING]) * (1 - fading) * fading
    return log_n + 3 * doubt * normal_draws(1)[: len(log_n)]


def particles_for(
    curve: Curve, target: float, cost: Curve, limit: float = np.nan, theory: float = THEORY
) -> Advice:
    """`limit` is that of √N times the curve, where a theorem gives it."""
    logs, largest = np.log(np.vstack([curve.values, curve.resamples])), curve.x[-1]
    if not np.isfinite(logs[0]).all():
        return Advice(target, np.nan, np.nan, np.nan, np.nan, False)
    logs = logs[np.isfinite(logs).all(axis=1)]
    log_at_limit = np.log(limit / np.sqrt(largest))
    departures = logs[:, -1] - log_at_limit
    least_departure = abs(departures[0]) - half_width(departures[1:], curve.replicates)
    by_theorem = bool(least_departure < np.log(_NEAR_THE_LIMIT) and target < curve.values[-1])

    def log_n_for(logs: Floats) -> Floats:
        if by_theorem:
            return _by_theorem(largest, logs[:, -1] - log_at_limit, 2 * np.log(limit / target))
        return _by_measurements(curve, logs, np.log(target), theory)

    found = log_n_for(logs)
    if not found[0] < np.log(_MOST):
        return Advice(target, np.nan, np.nan, np.nan, np.nan, True)
    n, reach = max(1.0, np.ceil(np.exp(found[0]))), float(half_width(found[1:], curve.replicates))
    if by_theorem:
        reach = max(reach, abs(np.log(n) - 2 * np.log(limit / target)) + 1 / n)
    seconds = np.interp(n, cost.x, cost.values) * max(1, n / cost.x[-1])
    is_outside = not curve.x[0] <= n <= largest
    lift = log_n_for(logs + curve.shortfall)[0] - found[0] if np.any(curve.shortfall) else 0.0
    low, high = n * np.exp(-reach), n * np.exp(reach + np.fmax(lift, 0))
    return Advice(target, n, low, high, seconds, is_outside, by_theorem)


@quiet
def error_advice(analysis: ErrorAnalysis, summary: str, target: float) -> Advice:
    curve, limit = analysis.curve(f"{summary}_l2"), analysis.predicted(summary)
    return particles_for(curve, target, analysis.cost, limit, analysis.theory)


@quiet
def likelihood_advice(analysis: ErrorAnalysis) -> Advice:
    limit = float(analysis.study.get("asymptotic_log_likelihood_sd", np.nan))
    spread = analysis.moments("log_likelihood")[1]
    return particles_for(spread, 1.0, analysis.cost, limit, analysis.theory)


def half_the_least_error(analysis: ErrorAnalysis, summary: str) -> float:
    return float(f"{analysis.curve(f'{summary}_l2').values[-1] / 2:.1g}")


def advice_for(analysis: ErrorAnalysis, target_error: float | None) -> dict[str, Advice]:
    target = target_error or half_the_least_error(analysis, "headline")
    found = {goal: error_advice(analysis, summary, target) for summary, goal in GOALS.items()}
    if "log_likelihood" in analysis.study:
        found["log_likelihood_sd"] = likelihood_advice(analysis)
    return found


@per_variant
def advise(study: xr.Dataset, target_error: float | None = None) -> xr.Dataset:
    """The N at which the L2 error meets a target, and the log-likelihood's sd is 1.

    Parameters
    ----------
    study
        What `run_study`, `open_study` or `open_sweep` gives, or a part of it.
    target_error
        By default, about half the error at the typical time and the largest N.

    Returns
    -------
    xarray.Dataset
        For each `goal`, `n_particles`, a 95% interval from `low` to `high`, and `cpu_seconds`. The
        goal `error` is for the typical (median) time. The same names after `pooled_` and `worst_`
        are for the error pooled over time and at the worst time.

    Examples
    --------
    >>> advice = advise(open_study("outputs/small"), 0.01)
    >>> bool(advice.pooled_low < advice.pooled_n_particles < advice.pooled_high)
    True
    """
    found = advice_for(ErrorAnalysis(study), target_error)
    beside = {
        f"{summary}_{name}": value
        for summary in ("pooled", "worst")
        for name, value in found.pop(GOALS[summary])._asdict().items()
        if name != "target"
    }
    columns = zip(Advice._fields, zip(*found.values(), strict=True), strict=True)
    by_goal = {name: ("goal", list(values)) for name, values in columns}
    return xr.Dataset(by_goal | beside, {"goal": list(found)})


def next_round(replicates: int, reached: float, wanted: float, most: int) -> int:
    """How many replicates to have after the next round; as many as now, to stop.

    The rule looks at the interval's width and never at where it lies, and no round is tiny or rests
    on a handful of replicates, so stopping hardly changes the interval's coverage.
    """
    if reached <= wanted and replicates >= 20:
        return replicates
    growth = 4.0 if math.isnan(reached) else min(4.0, max(1.3, 1.1 * (reached / wanted) ** 2))
    return max(replicates, min(most, math.ceil(replicates * growth)))
