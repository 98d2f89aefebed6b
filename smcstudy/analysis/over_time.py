"""One error from those at every time and component: pooled, at the typical time, or at the worst.

Each component is summarised alone. Their geometric mean is then taken, as their units differ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smcstudy.analysis.grouping import Grouped, normal_draws
from smcstudy.arrays import Floats

# The stored names of the three summaries, and what a report calls them.
SUMMARIES = {"pooled": "pooled", "headline": "typical time", "worst": "worst time"}
_SHARED_DRAWS = normal_draws(0)
# The median or the maximum of noisy errors is biased by a share of one time's standard error, and
# resampling does not show it. These shares were set on real runs, with seeds 0 to 3 of
# scripts/calibrate. Most of the bias is the same at every N and in every job; the rest is its own.
_MEDIAN_BIAS, _MEDIANS_OWN_BIAS, _MAXIMUM_BIAS = 0.13, 0.07, 0.5
_HIDDEN_EVENTS, _OWN_HIDDEN_EVENTS = 1.7, 0.55
# The same events raise the other summaries less, as the largest errors already rule those.
SHORTFALL_SHARES = {"headline": 1.0, "pooled": 0.25, "worst": 0.0}


class OverTime(NamedTuple):
    """Which errors count. Both masks are (time, component)."""

    typical: np.ndarray  # in the median
    pooled: np.ndarray  # in the other two: every time, of each component that has an error at all

    @classmethod
    def judging(cls, errors: Floats, spreads: Floats, reference: Floats) -> "OverTime":
        """From the L2 errors and the spreads at the largest N."""
        size = np.abs(reference).reshape(-1, *errors.shape).max(axis=0)
        varies = (errors > 1e-13 * size) & (spreads > 1e-6 * errors)
        # Runs that agree on a tiny probability being 0 have no rate to measure. Runs that agree
        # on something further off than the usual error are simply wrong.
        usual = np.nan_to_num(np.nanmedian(np.where(varies, errors, np.nan), axis=0))
        typical = varies | (
            errors > np.maximum(usual, 1e-9 * size.max(axis=0) + 1e-13 * size.max())
        )
        return cls(typical, np.broadcast_to(typical.any(axis=0), errors.shape))

    def of(self, summary: str, errors: Floats, power: int = 2) -> Floats:
        """`errors` is (..., time, component)."""
        if summary == "pooled":
            return _geometric_mean(_by_component(errors**power, self.pooled, np.mean)) ** (
                1 / power
            )
        if summary == "worst":
            return _geometric_mean(_by_component(errors, self.pooled, np.max))
        return _geometric_mean(_by_component(errors, self.typical, np.median))

    def resampled(
        self, moments: Grouped, log_errors: Floats, power: int, seed: int
    ) -> dict[str, Floats]:
        """Each summary and its resamples, from the sums of |error|^power and each time's own.

        `shortfall` is how much too low the logarithm of the median may be, unseen by resampling.
        """
        errors, noise = np.exp(log_errors), np.nan_to_num(log_errors[1:].std(axis=0))
        pooled = moments._replace(sums=_by_component(moments.sums, self.pooled, np.mean))
        is_worst = self.pooled & (errors[0] == errors[0].max(axis=0))
        maximum_bias = _MAXIMUM_BIAS * _by_component(noise, is_worst, np.max).mean()
        hidden = self._hidden_events(errors[0], noise)
        return {
            "pooled": np.exp(pooled.log_means(seed).mean(axis=1) / power),
            "headline": self._median(errors, noise, hidden, seed),
            "shortfall": _HIDDEN_EVENTS * hidden,
            "worst": self.of("worst", errors) * np.exp(maximum_bias * _SHARED_DRAWS),
        }

    def _median(self, errors: Floats, noise: Floats, hidden: Floats, seed: int) -> Floats:
        """Its resamples are spread further, by the biases that they would not show."""
        medians = self.of("headline", errors)
        usual_noise = _by_component(noise, self.typical, np.median).mean()
        drift = np.nan_to_num(np.log(medians[1:] / medians[0]).mean())
        shared = np.hypot(drift, _MEDIAN_BIAS * usual_noise)
        own = np.hypot(_OWN_HIDDEN_EVENTS * hidden, _MEDIANS_OWN_BIAS * usual_noise)
        return medians * np.exp(shared * _SHARED_DRAWS + own * normal_draws(seed + 2))

    def _hidden_events(self, errors: Floats, noise: Floats) -> Floats:
        """Where some times have heavy tails, events that no run has met may lie above the median.

        That can only raise it, and by how much depends on how far apart the errors there lie.
        """
        usual_noise = _by_component(noise, self.typical, np.median)
        tamed = np.minimum(noise, 8 * usual_noise.max())
        heaviness = np.maximum(_by_component(tamed, self.typical, np.mean) - usual_noise, 0)
        sparsity = _by_component(np.nan_to_num(np.log(errors)), self.typical, _slope_at_median)
        return (heaviness * sparsity).mean()

    def ruling_runs(self, moments: Grouped) -> dict[str, int]:
        """How few runs hold half the sum behind each summary, in the component with the fewest."""
        sums = moments.sums
        totals = np.cumsum(-np.sort(-sums, axis=0), axis=0)
        by_time = 1 + (totals < totals[-1] / 2).sum(axis=0)
        pooled = np.cumsum(-np.sort(-_by_component(sums, self.pooled, np.sum), axis=0), axis=0)
        is_worst = self.pooled & (totals[-1] == totals[-1].max(axis=0))
        return {
            "pooled": int(1 + (pooled < pooled[-1] / 2).sum(axis=0).min()),
            "headline": int(_by_component(by_time, self.typical, np.median).min()),
            "worst": int(_by_component(by_time, is_worst, np.min).min()),
        }


def _by_component(values: Floats, counted: np.ndarray, reduce: Callable[..., Floats]) -> Floats:
    parts = [reduce(values[..., at, k], axis=-1) for k, at in enumerate(counted.T) if at.any()]
    return np.stack(parts or [np.zeros(values.shape[:-2])], axis=-1)


def _slope_at_median(values: Floats, axis: int) -> Floats:
    """Of the quantile function."""
    return np.ptp(np.quantile(values, [0.4, 0.6], axis=axis), axis=0) / 0.2


def _geometric_mean(values: Floats) -> Floats:
    return np.exp(np.log(values).mean(axis=-1))
