"""Fitting error = c * x^slope, and judging the slope against a theory's."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from smcstudy.arrays import Floats

# A slope this close to the theory's counts as it: higher-order terms move it by as much.
TOLERANCE = 0.05
# An interval that reaches further than this from the theory's slope supports no agreement.
WIDEST = 0.15
_CURVATURE_Z, _FEWEST_REPLICATES = 2.58, 5


class Curve(NamedTuple):
    """A measured quantity at increasing x, with its bootstrap resamples."""

    x: Floats
    values: Floats
    resamples: Floats  # (resamples, len(x))
    replicates: int  # the fewest behind any value
    shortfall: Floats | float = 0.0  # by which the log values may be too low, unseen by resampling

    def interval(self) -> tuple[Floats, Floats]:
        reach = half_width(np.log(self.resamples), self.replicates)
        return self.values * np.exp(-reach), self.values * np.exp(reach + self.shortfall)


class PowerLaw(NamedTuple):
    slope: float
    low: float
    high: float
    verdict: str
    first: int  # the index of the first point of the fit
    is_straight: bool  # whether the points from there on passed the test of curvature
    log_fitted: Floats  # (1 + resamples, len(x)): the line through the values, then each resample's

    def summary(self, x: Floats) -> dict[str, Any]:
        return {
            "slope": self.slope,
            "low": self.low,
            "high": self.high,
            "verdict": self.verdict,
            "fitted_from": x[self.first],
            "is_straight": self.is_straight,
        }


def half_width(resamples: Floats, replicates: int, comparisons: int = 1) -> Floats:
    """Of a 95% interval, or of several that hold together: the standard error times Student's t."""
    if replicates < 2:
        return np.full(resamples.shape[1:], np.nan)
    factor = stdtrit(replicates - 1, 1 - 0.025 / comparisons) * np.sqrt(
        replicates / (replicates - 1)
    )
    return factor * np.std(resamples, axis=0, ddof=1)


def slope_weights(x: Floats) -> Floats:
    centred = np.log(x) - np.log(x).mean()
    return centred / (centred @ centred)


def verdict(low: float, high: float, theory: float) -> str:
    if low > theory + TOLERANCE:
        return "slower"
    if high < theory - TOLERANCE:
        return "faster"
    is_near = low <= theory <= high or abs((low + high) / 2 - theory) <= TOLERANCE
    is_narrow = theory - WIDEST <= low and high <= theory + WIDEST
    return "consistent" if is_near and is_narrow else "inconclusive"


def fit_power_law(curve: Curve, theory: float, first: int | None = None) -> PowerLaw:
    """Least squares on log-log axes.

    Unless `first` is given, the smallest x is dropped for as long as the rest curve significantly
    (a quadratic term, at the 1% level) or dropping it narrows the interval by a tenth, down to
    three points or half of them.
    """
    x, logs = np.asarray(curve.x, float), np.log(np.vstack([curve.values, curve.resamples]))
    if len(x) < 2 or not np.isfinite(logs[0]).all():
        return PowerLaw(
            np.nan, np.nan, np.nan, "inconclusive", 0, True, np.full(logs.shape, np.nan)
        )
    logs = logs[np.isfinite(logs).all(axis=1)]
    if first is None:
        last_start = max(0, min(len(x) - 3, len(x) // 2))
        noise = [(logs[1:, k:] @ slope_weights(x[k:])).std() for k in range(last_start + 1)]
        worth_keeping = (k for k in range(last_start) if not noise[k] > 1.1 * noise[k + 1])
        first = next((k for k in worth_keeping if not _curves(x[k:], logs[:, k:])), last_start)
    slopes = logs[:, first:] @ slope_weights(x[first:])
    offsets = np.log(x) - np.log(x[first:]).mean()
    fitted = logs[:, first:].mean(axis=1, keepdims=True) + np.outer(slopes, offsets)
    reach = float(half_width(slopes[1:], curve.replicates))
    # Events that no run has met grow rarer with x, so they can only make the slope steeper.
    shortfall = np.broadcast_to(np.nan_to_num(curve.shortfall), x.shape)[first:]
    steepening = np.minimum(slope_weights(x[first:]), 0) @ shortfall
    low, high = slopes[0] - reach + steepening, slopes[0] + reach
    judged = (
        verdict(low, high, theory) if curve.replicates >= _FEWEST_REPLICATES else "inconclusive"
    )
    return PowerLaw(
        slopes[0], low, high, judged, first, not _curves(x[first:], logs[:, first:]), fitted
    )


def _curves(x: Floats, logs: Floats) -> bool:
    if len(x) < 3 or len(logs) < 3:
        return False
    bends = np.polynomial.polynomial.polyfit(np.log(x / x[0]), logs.T, 2)[2]
    return bool(abs(bends[0]) > _CURVATURE_Z * bends[1:].std() + 1e-9)
