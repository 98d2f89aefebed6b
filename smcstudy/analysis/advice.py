"""How many particles reach a goal, and how many replicates reach a precision."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from smcstudy.analysis.errors import THEORY, ErrorAnalysis
from smcstudy.analysis.grouping import grouped, per_variant, quiet
from smcstudy.analysis.power_law import TOLERANCE, Curve, fit_power_law, half_width
from smcstudy.arrays import Floats

_MOST = 1e12


class Advice(NamedTuple):
    target: float
    n_particles: float  # NaN if the curve does not fall
    low: float
    high: float
    cpu_seconds: float
    extrapolated: bool


def moment_curves(analysis: ErrorAnalysis, name: str) -> tuple[Curve, Curve]:
    """The mean and the standard deviation of a variable with one value for each replicate."""
    means, sds = [], []
    for n, cell in analysis.cells.items():
        centre = np.nanmedian(cell[name].values[cell["status"].values == 1][:100])
        sums = grouped(cell, [name], lambda v, c=centre: np.stack([v - c, (v - c) ** 2], axis=1))
        first, second = np.vstack([sums.mean(), sums.resampled_means(n)]).T
        means.append(first + centre)
        sds.append(
            np.sqrt(
                np.maximum(second - first**2, 0) * sums.replicates / np.float64(sums.replicates - 1)
            )
        )
    mean, sd = (
        Curve(analysis.n, v[0], v[1:], analysis.replicates)
        for v in (np.array(means).T, np.array(sds).T)
    )
    return mean, sd


def _crossing(log_n: Floats, log_values: Floats, goal: float, beyond: float) -> float:
    """The log N from which a piecewise-linear curve stays below `goal`."""
    above = np.flatnonzero(log_values > goal)
    if len(above) and above[-1] == len(log_n) - 1:
        return log_n[-1] + (goal - log_values[-1]) / beyond if beyond < -TOLERANCE else np.nan
    k = above[-1] if len(above) else 0
    slope = THEORY if len(log_n) == 1 else np.diff(log_values)[k] / np.diff(log_n)[k]
    return log_n[k] + (goal - log_values[k]) / (slope if len(above) else min(slope, THEORY))


def particles_for(curve: Curve, target: float, cost: Curve) -> Advice:
    """Read off the fitted line where N^-1/2 holds, and off the measured points elsewhere.

    Past the largest N the curve goes on as N^-1/2, unless the fit has found it slower.
    """
    fit, log_n = fit_power_law(curve, THEORY), np.log(curve.x)
    logs = np.log(np.vstack([curve.values, curve.resamples]))
    logs = logs[np.isfinite(logs).all(axis=1)]
    if not np.isfinite(np.log(curve.values)).all():
        return Advice(target, np.nan, np.nan, np.nan, np.nan, False)
    slopes = np.full(len(logs), THEORY)
    if fit.is_straight and fit.verdict == "consistent":
        logs[:, fit.first :] = fit.log_fitted[:, fit.first :]
    if fit.verdict == "slower":
        slopes = (logs[:, -1] - logs[:, -2]) / (log_n[-1] - log_n[-2])
    found = np.array(
        [
            _crossing(log_n, *each)
            for each in zip(logs, [np.log(target)] * len(logs), slopes, strict=True)
        ]
    )
    if not found[0] < np.log(_MOST):
        return Advice(target, np.nan, np.nan, np.nan, np.nan, True)
    n, reach = max(1.0, np.ceil(np.exp(found[0]))), float(half_width(found[1:], curve.replicates))
    seconds = np.interp(n, cost.x, cost.values) * max(1, n / cost.x[-1])
    return Advice(
        target,
        n,
        n * np.exp(-reach),
        n * np.exp(reach),
        seconds,
        not curve.x[0] <= n <= curve.x[-1],
    )


@quiet
def advice_for(analysis: ErrorAnalysis, target_error: float | None) -> dict[str, Advice]:
    errors, (cost, _) = analysis.curve("headline_l2"), moment_curves(analysis, "cpu_seconds")
    target = target_error or float(f"{errors.values[-1] / 2:.1g}")
    found = {"error": particles_for(errors, target, cost)}
    if "log_likelihood" in analysis.study:
        found["log_likelihood_sd"] = particles_for(
            moment_curves(analysis, "log_likelihood")[1], 1.0, cost
        )
    return found


@per_variant
def advise(study: xr.Dataset, target_error: float | None = None) -> xr.Dataset:
    """The N at which the headline L2 error meets a target, and the log-likelihood's sd is 1.

    The default target is about half the error at the largest N.
    """
    found = advice_for(ErrorAnalysis(study), target_error)
    columns = zip(Advice._fields, zip(*found.values(), strict=True), strict=True)
    return xr.Dataset(
        {name: ("goal", list(values)) for name, values in columns}, {"goal": list(found)}
    )


def next_round(replicates: int, reached: float, wanted: float, most: int) -> int:
    """How many replicates to have after the next round; as many as now, to stop.

    The rule looks at the interval's width and never at where it lies, and no round is tiny or rests
    on a handful of replicates, so stopping hardly changes the interval's coverage.
    """
    if reached <= wanted and replicates >= 20:
        return replicates
    growth = 4.0 if math.isnan(reached) else min(4.0, max(1.3, 1.1 * (reached / wanted) ** 2))
    return max(replicates, min(most, math.ceil(replicates * growth)))
