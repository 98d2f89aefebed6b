"""The binomial law."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import kernel, with_methods
from smcstudy.distributions.counts import log_factorial, log_power
from smcstudy.distributions.shapes import aligned, joint, spread


@with_methods
class Binomial(NamedTuple):
    """The number of successes in independent trials.

    `sample(rng, n)` gives a cloud of draws, and `logpdf(value)` a log density for each particle.

    Parameters
    ----------
    trials, p
        The number of trials, and each one's chance of success.

    Examples
    --------
    >>> print(f"{Binomial(4.0, 0.5).logpdf(1.0):.4f}")
    -1.3863
    """

    trials: Values
    p: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        trials, p = spread(self, self.trials, n), spread(self, self.p, n)
        return _binomial_draws(trials.ravel(), p.ravel(), rng).reshape(p.shape)

    def logpdf(self, value: Values) -> Floats:
        k = aligned(self, value)
        rest = self.trials - k
        ways = log_factorial(self.trials) - log_factorial(k) - log_factorial(rest)
        return joint(ways + log_power(self.p, k) + log_power(1.0 - self.p, rest), value)

    def log_peak(self) -> float:
        return 0.0


@kernel
def _binomial_draws(trials: Floats, p: Floats, rng: Rng) -> Floats:
    draws = np.empty(len(p))
    for i in range(len(p)):
        valid = 0 <= p[i] <= 1 and trials[i] >= 0 and trials[i] == np.floor(trials[i])
        draws[i] = rng.binomial(int(trials[i]), p[i]) if valid else np.nan
    return draws
