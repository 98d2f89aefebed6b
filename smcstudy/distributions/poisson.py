"""Counts of events: Poisson's law, and its overdispersed kin."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import with_methods
from smcstudy.distributions.shapes import (
    aligned,
    draws_of,
    joint,
    log_factorial,
    times_log,
    valid_where,
)
from smcstudy.kernels.functions import choose, log, log1p, log_gamma
from smcstudy.kernels.samplers import GAMMA, POISSON


@with_methods
class Poisson(NamedTuple):
    """Poisson's law of counts.

    Parameters
    ----------
    rate
        The mean.

    Examples
    --------
    >>> print(f"{Poisson(2.0).logpdf(1.0):.4f}")
    -1.3069
    """

    rate: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        return draws_of(POISSON, self, self.rate, rng, n)

    def logpdf(self, value: Values) -> Floats:
        k, rate = aligned(self, value), valid_where(self.rate >= 0, self.rate)
        return joint(times_log(np.abs(k), log(rate)) - rate - log_factorial(k), value)

    def log_peak(self) -> float:
        return 0.0


@with_methods
class NegativeBinomial(NamedTuple):
    """Counts with the variance mean + mean² / size.

    Parameters
    ----------
    mean
        The mean.
    size
        The larger it is, the nearer the law is to Poisson's.

    Examples
    --------
    >>> print(f"{NegativeBinomial(2.0, 10.0).logpdf(1.0):.4f}")
    -1.3124
    """

    mean: Values
    size: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        gammas = draws_of(GAMMA, self, self.size, rng, n)
        return draws_of(POISSON, self, gammas * np.divide(self.mean, self.size), rng, n)

    def logpdf(self, value: Values) -> Floats:
        k, size = np.abs(aligned(self, value)), valid_where(self.size > 0, self.size)
        ratio = valid_where(self.mean >= 0, self.mean) / size
        # log(Γ(size + k) / Γ(size)), by Stirling's series where the difference would be lost.
        stirling = (size + k - 0.5) * log1p(k / size) + k * (log(size) - 1)
        rising = choose(size > 1e7, stirling, log_gamma(size + k) - log_gamma(size))
        ways = rising - log_factorial(aligned(self, value))
        return joint(ways + times_log(k, log(ratio)) - (size + k) * log1p(ratio), value)

    def log_peak(self) -> float:
        return 0.0
