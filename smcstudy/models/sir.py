"""An epidemic in a closed town: susceptible, infected, and those who recovered this week."""

from typing import Any, NamedTuple

import numpy as np

from smcstudy import Binomial, Fixed, Fraction, NegativeBinomial, Positive
from smcstudy.arrays import Floats, Rng


class Sir(NamedTuple):
    beta: Positive = 3.6
    gamma: Positive = 2.0
    rho: Fraction = 0.06
    eta: Fraction = 0.61
    population: Positive = 38_000.0
    infected: Positive = 10.0
    size: Positive = 10.0

    states = ("S", "I", "H")  # type: ignore[misc]
    accumulators = ("H",)  # type: ignore[misc]
    max_step = 1 / 7  # type: ignore[misc]

    def initial(self) -> Fixed:
        return Fixed((np.rint(self.eta * self.population), np.rint(self.infected), 0.0))

    def advance(self, t: int, x: Floats, u: Any, rng: Rng) -> tuple[Floats, Floats, Floats]:
        susceptible, infected, removed = x
        force, n = self.beta * infected / self.population, len(infected)
        infections = Binomial(susceptible, 1 - np.exp(-force * u.dt)).sample(rng, n)
        recoveries = Binomial(infected, 1 - np.exp(-self.gamma * u.dt)).sample(rng, n)
        return susceptible - infections, infected + infections - recoveries, removed + recoveries

    def observation(self, t: int, x: Floats) -> NegativeBinomial:
        return NegativeBinomial(mean=self.rho * x[2], size=self.size)

    def record_length(self) -> int:
        return 42
