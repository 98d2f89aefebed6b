"""An epidemic in a town of 38,000, seen through weekly reports of a share of the recoveries."""

from typing import NamedTuple

import numpy as np

from smcstudy import Binomial, Fixed, Fraction, NegativeBinomial, Positive


class Sir(NamedTuple):
    beta: Positive = 3.6
    gamma: Positive = 2.0
    rho: Fraction = 0.06
    eta: Fraction = 0.61

    states = ("S", "I", "H")
    accumulators = ("H",)
    max_step = 1 / 7

    def initial(self):
        return Fixed((np.rint(38_000 * self.eta), 1.0, 0.0))

    def advance(self, t, x, u, rng):
        S, I, H = x
        infected = Binomial(S, 1 - np.exp(-self.beta * I / 38_000 * u.dt)).sample(rng, len(S))
        recovered = Binomial(I, 1 - np.exp(-self.gamma * u.dt)).sample(rng, len(S))
        return S - infected, I + infected - recovered, H + recovered

    def observation(self, t, x):
        return NegativeBinomial(mean=self.rho * x[2], size=10.0)
