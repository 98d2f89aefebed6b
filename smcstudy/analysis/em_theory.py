"""The error that Le Corff and Fort's theorems predict for block EM, at each finite block.

Near the truth the error follows e_n = J e_{n-1} + b / τ_n + ε_n / √τ_n. J, b and the covariance of
ε are fitted to the runs. The theorems' content is that noise falls as τ_n^-1/2 and bias faster, so
runs that break them leave the curve.
"""

from typing import NamedTuple

import numpy as np

from smcstudy.analysis.estimates import Estimates
from smcstudy.analysis.grouping import grouped, quiet
from smcstudy.analysis.intervals import Interval, interval, ratio
from smcstudy.analysis.power_law import slope_weights, verdict
from smcstudy.arrays import Floats

# The fit and the verdict rest on the blocks after this share of them, where EM is nearly linear.
_SKIPPED = 1 / 3
# An error that ends so many times over the curve is not explained by it, whatever its slope.
_FAR_ABOVE = 2.0


class Judgement(NamedTuple):
    predicted_slope: float
    excess: Interval  # the slope of the measured error over the predicted one
    final_ratio: Interval
    verdict: str


class Prediction:
    """Each array has a first axis for the fit and then its bootstrap resamples."""

    @quiet
    def __init__(self, plain: Estimates, averaged: Estimates) -> None:
        self.sizes, self.totals = plain.x.astype(float), averaged.x.astype(float)
        self.first = max(1, int(_SKIPPED * len(self.sizes)))
        # In units of their spreads, so that parameters of any size can share a matrix.
        self.units = np.where(plain.spread[-1] > 0, plain.spread[-1], np.inf)
        self.decay, self.noise = self._fit(plain)
        slowest = np.abs(np.linalg.eigvals(self.decay[0])).max()
        self.memory = min(1 / max(1 - slowest, 1e-9), len(self.sizes))
        variances, biases = self._variances(), self._biases(plain, averaged)
        self.errors = {
            kind: np.sqrt(variances[kind] + biases[kind] ** 2) * self.units for kind in variances
        }

    def _fit(self, plain: Estimates) -> tuple[Floats, Floats]:
        first, weights, size = self.first, self.sizes[self.first :], len(self.units)

        def products(theta: Floats) -> Floats:
            deviations = (theta - plain.mean) / self.units
            pairs = np.concatenate([deviations[:, first - 1 : -1], deviations[:, first:]], axis=2)
            return (pairs.mT * weights) @ pairs / len(weights)

        sums = grouped(plain.study, [plain.name], products)
        moments = np.concatenate([sums.mean()[None], sums.resampled_means(0)])
        moments /= 1 - 1 / plain.replicates
        before, across = moments[:, :size, :size], moments[:, size:, :size]
        decay = across @ np.linalg.pinv(before, hermitian=True)
        return decay, moments[:, size:, size:] - decay @ across.mT

    def _variances(self) -> dict[str, Floats]:
        """Of e_n, and of the sum of τ_k e_k over its length."""
        decay, weights = self.decay, np.diff(self.totals, prepend=0.0)
        own, across, of_sum = np.zeros((3, *decay.shape))
        found = np.empty((2, len(decay), len(self.sizes), len(self.units)))
        for n, (size, weight) in enumerate(zip(self.sizes, weights, strict=True)):
            own, across = decay @ own @ decay.mT + self.noise / size, across @ decay.mT
            of_sum = of_sum + weight * (across + across.mT) + weight**2 * own
            across = across + weight * own
            found[:, :, n] = np.diagonal([own, of_sum / self.totals[n] ** 2], axis1=2, axis2=3)
        return {"plain": found[0], "averaged": found[1]}

    def _biases(self, plain: Estimates, averaged: Estimates) -> dict[str, Floats]:
        """As measured up to the first block of the fit, and from there on by the recursion."""
        first, decay, sizes = self.first, self.decay[0], self.sizes
        own, of_average = plain.bias / self.units, averaged.bias / self.units
        pushes = own[first:] - own[first - 1 : -1] @ decay.T
        drift = pushes.sum(axis=0) / np.sum(1 / sizes[first:])
        # What is averaged is the statistics, so the average lacks the bias of a curved M-step.
        weights = np.diff(self.totals)[first - 1 :]
        gained = self.totals[-1] * of_average[-1] - self.totals[first - 1] * of_average[first - 1]
        of_m_step = (weights @ own[first:] - gained) / max(np.count_nonzero(weights), 1)
        for n in range(first, len(sizes)):
            own[n] = decay @ own[n - 1] + drift / sizes[n]
            share = self.totals[n - 1] / self.totals[n] if self.totals[n] else 0.0
            of_average[n] = share * of_average[n - 1] + (1 - share) * own[n]
        blocks = np.cumsum(weights > 0) / np.maximum(self.totals[first:], 1)
        without = of_average[first:] - np.outer(blocks, of_m_step)
        # That may only lower the curve, or it would explain away any bias of the average.
        of_average[first:] = np.minimum(np.abs(of_average[first:]), np.abs(without))
        return {"plain": own, "averaged": of_average}

    @quiet
    def judge(self, estimates: Estimates, kind: str, parameter: int) -> Judgement:
        kept = np.flatnonzero(estimates.x > 0)
        kept = kept[kept >= min(self.first, kept[-1] - 3)]
        predicted = np.log(self.errors[kind][:, kept, parameter])
        gaps = estimates.log_error[:, kept, parameter] - predicted
        weights, runs = slope_weights(estimates.x[kept]), estimates.replicates
        excess, final = interval(gaps @ weights, runs), ratio(gaps[:, -1], runs)
        judged = verdict(excess.low, excess.high, 0.0)
        if final.low > _FAR_ABOVE:
            judged = "slower"
        elif judged != "slower" and self.memory > len(self.sizes) / 2:
            judged = "inconclusive"  # the runs have not shown that EM forgets
        elif judged == "inconclusive" and excess.high <= 0:
            judged = "faster"
        return Judgement(float(predicted[0] @ weights), excess, final, judged)
