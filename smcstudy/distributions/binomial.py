"""Counts out of a given number."""

from typing import Any, NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import helper, with_methods
from smcstudy.distributions.shapes import (
    aligned,
    by_rows,
    columns,
    joint,
    log_factorial,
    set_row,
    spread,
    times_log,
    valid_where,
    widest,
)
from smcstudy.kernels.clouds import per_particle
from smcstudy.kernels.draws import drawn
from smcstudy.kernels.functions import choose, exp, expm1, log, log1p
from smcstudy.kernels.samplers import BINOMIAL


@with_methods
class Binomial(NamedTuple):
    """The number of successes in independent trials.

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
        return drawn(BINOMIAL, rng, spread(self, self.trials, n), spread(self, self.p, n))

    def logpdf(self, value: Values) -> Floats:
        return joint(_log_binomial(aligned(self, value), self.trials, self.p), value)

    def log_peak(self) -> float:
        return 0.0


@helper
def _log_binomial(k: Values, trials: Values, p: Values) -> Values:
    p, rest = valid_where((p >= 0) & (p <= 1), p), trials - k
    ways = log_factorial(trials) - log_factorial(k) - log_factorial(rest)
    return ways + times_log(np.abs(k), log(p)) + times_log(np.abs(rest), log1p(-p)) + 0 * p


@with_methods
class EulerMultinomial(NamedTuple):
    """How many of a compartment leave it by each of several routes, in one short step.

    A draw has one row for each route.

    Parameters
    ----------
    count
        How many are in the compartment.
    rates
        A tuple with one rate for each route, or an array of shape (routes, n).
    dt
        The step's length. Each individual leaves with the chance 1 - exp(-dt * the sum of rates).

    Examples
    --------
    >>> print(f"{EulerMultinomial(5.0, (1.0, 2.0), 0.1).logpdf(np.array([1.0, 0.0]))[0]:.4f}")
    -2.0394
    """

    count: Values  # type: ignore[assignment]
    rates: Any
    dt: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        chances, left = self._chances(n), per_particle(self.count, n)
        flows = chances.copy()
        for k in range(len(chances)):
            flow = drawn(BINOMIAL, rng, left, chances[k])
            set_row(flows, k, flow)
            left = left - flow
        return flows

    def logpdf(self, value: Floats) -> Floats:
        flows = columns(value)
        n = max(flows.shape[1], widest(self.rates), widest(self.count), widest(self.dt))
        chances, left, total = self._chances(n), per_particle(self.count, n), np.zeros(n)
        for k in range(len(chances)):
            total = total + _log_binomial(flows[k], np.maximum(left, 0.0), chances[k])
            left = left - flows[k]
        return total

    def _chances(self, n: int) -> Floats:
        """Of each route, for those who have taken none of the earlier ones."""
        rates = by_rows(self.rates, n)
        total, chances = np.zeros(n), rates.copy()
        for k in range(len(rates)):
            total = total + valid_where(rates[k] >= 0, rates[k])
        leaving = -expm1(-total * valid_where(self.dt >= 0, self.dt))
        rest = exp(-total * self.dt)
        for k in range(len(rates) - 1, -1, -1):
            share = choose(total == 0, 0.0, leaving * rates[k] / total)
            rest = rest + share
            set_row(chances, k, choose(share == 0, 0.0, share / rest))
        return chances

    def log_peak(self) -> float:
        return 0.0
