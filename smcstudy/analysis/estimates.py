"""The bias and spread of parameter estimates over the blocks, and the rates at which they fall.

The blocks of one run depend on each other, so every bootstrap here resamples whole replicates.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from smcstudy.analysis.errors import THEORY
from smcstudy.analysis.grouping import done, grouped, quiet, slabs
from smcstudy.analysis.power_law import Curve, PowerLaw, fit_power_law
from smcstudy.arrays import Floats

KINDS = {"plain": ("theta", "block_size"), "averaged": ("theta_averaged", "n_averaged")}
# The transient lasts while the bias is clearly over this share of the spread, and for at least so
# many times the blocks that EM takes to forget. A fit needs x to grow by the last factor after it.
BIAS_SHARE, MEMORIES, LEAST_RANGE = 0.5, 5, 2.0
_STRAY = 6.0


class Rate(NamedTuple):
    error: PowerLaw
    spread: PowerLaw
    first_block: int
    is_spoiled: bool  # by a transient that has not died
    by_theorem: Any = None  # the judgement against the curve that it predicts, where that applies


class Estimates:
    """The plain or the averaged estimates of one variant. Arrays are (block, parameter)."""

    @quiet
    def __init__(self, study: xr.Dataset, kind: str) -> None:
        name, x = KINDS[kind]
        self.study, self.name, self.x = study, name, study[x].values
        self.final = study[name].isel(block=-1).values[done(study).values]
        self.replicates = len(self.final)
        self.truth = study["theta_true"].values if "theta_true" in study else None
        by_blocks = [
            [values.mean(axis=0), *np.quantile(values, [0.25, 0.5, 0.75], axis=0)]
            for (values,) in slabs(study, [name], "block")
        ]
        self.mean, self.lower, self.median, self.upper = np.concatenate(by_blocks, axis=1)

        def log_rms(centre: Floats) -> Floats:
            return grouped(study, [name], lambda v: np.square(v - centre)).log_means(0) / 2

        # Each holds a logarithm, followed by its resamples.
        self.log_spread = log_rms(self.mean) - np.log1p(-1 / self.replicates) / 2
        self.log_error = self.log_spread if self.truth is None else log_rms(self.truth)
        self.spread, self.error = np.exp(self.log_spread[0]), np.exp(self.log_error[0])
        self.bias = self.mean - (np.nan if self.truth is None else self.truth)
        self.bias_se = self.spread / np.sqrt(self.replicates)

    def curve(self, logs: Floats, parameter: int) -> Curve:
        values = np.exp(logs[:, self.x > 0, parameter])
        return Curve(self.x[self.x > 0], values[0], values[1:], self.replicates)

    def strays(self) -> int:
        """The runs that end far from the others, in robust standard deviations."""
        distance = np.abs(self.final - self.median[-1])
        return int((distance > _STRAY * (self.upper - self.lower)[-1] / 1.349).any(axis=1).sum())

    @quiet
    def memory(self) -> Floats:
        """The blocks in which a deviation shrinks by a factor e, over the later half of the run."""

        def products(values: Floats) -> Floats:
            later = (values - self.mean)[:, len(self.x) // 2 :]
            return np.stack([later[:, 1:] * later[:, :-1], later[:, :-1] ** 2], axis=1).sum(axis=2)

        kept = np.divide(*grouped(self.study, [self.name], products).mean())
        return np.minimum(1 / (1 - np.clip(np.nan_to_num(kept), 0, 1)), len(self.x))

    @quiet
    def rate(self, parameter: int, memory: float) -> Rate:
        x, skipped = self.x[self.x > 0], int((self.x == 0).sum())
        excess = np.abs(self.bias) - 2 * self.bias_se - BIAS_SHARE * self.spread
        is_biased = excess[skipped:, parameter] > 0
        first = max(int(np.flatnonzero(is_biased).max(initial=-1)) + 1, round(MEMORIES * memory))
        is_spoiled = first > len(x) - 3 or x[-2] < LEAST_RANGE * x[first]
        first = len(x) // 2 if is_spoiled else first
        error, spread = (
            fit_power_law(self.curve(logs, parameter), THEORY, first)
            for logs in (self.log_error, self.log_spread)
        )
        # From a start near the truth the spread is still building up, which no bias gives away.
        is_spoiled |= error.verdict == "slower" and not error.is_straight
        return Rate(error, spread, skipped + first + 1, bool(is_spoiled))
