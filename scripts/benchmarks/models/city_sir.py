"""An SIR epidemic in a city of a million, with four steps a day."""

from typing import NamedTuple

import numpy as np

from smcstudy import Binomial, Fixed, NegativeBinomial


class CitySir(NamedTuple):
    beta: float = 0.2
    gamma: float = 0.1
    population: float = 1e6

    states = ("S", "I", "cases")
    accumulators = ("cases",)
    max_step = 0.25

    def initial(self):
        return Fixed((self.population - 5000, 5000.0, 0.0))

    def advance(self, t, x, u, rng):
        susceptible, infected, cases = x
        n = len(cases)
        force = self.beta * infected / self.population
        infections = Binomial(susceptible, 1 - np.exp(-force * u.dt)).sample(rng, n)
        recoveries = Binomial(infected, 1 - np.exp(-self.gamma * u.dt)).sample(rng, n)
        return susceptible - infections, infected + infections - recoveries, cases + infections

    def observation(self, t, x):
        return NegativeBinomial(x[2] + 1e-6, 50.0)
