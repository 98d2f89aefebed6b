"""Poisson's law."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import kernel, with_methods
from smcstudy.distributions.counts import log_factorial, log_power
from smcstudy.distributions.shapes import aligned, joint, spread


@with_methods
class Poisson(NamedTuple):
    """Poisson's law of counts.

    `sample(rng, n)` gives a cloud of draws, and `logpdf(value)` a log density for each particle.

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
        rate = spread(self, self.rate, n)
        return _poisson_draws(rate.ravel(), rng).reshape(rate.shape)

    def logpdf(self, value: Values) -> Floats:
        k = aligned(self, value)
        return joint(log_power(self.rate, k) - self.rate - log_factorial(k), value)

    def log_peak(self) -> float:
        return 0.0


@kernel
def _poisson_draws(rate: Floats, rng: Rng) -> Floats:
    draws = np.empty(len(rate))
    for i in range(len(rate)):
        draws[i] = rng.poisson(rate[i]) if 0 <= rate[i] < 1e18 else np.nan
    return draws
