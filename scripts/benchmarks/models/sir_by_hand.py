"""model=sir, as it had to be written before models had sub-steps or a negative binomial law."""

import math
from typing import NamedTuple

import numpy as np

from smcstudy import Binomial


class Start(NamedTuple):
    susceptible: float

    def sample(self, rng, n):
        x = np.zeros((3, n))
        x[0], x[1] = self.susceptible, 10.0
        return x


class Week(NamedTuple):
    x: np.ndarray
    beta: float
    gamma: float

    def sample(self, rng, n):
        S, I, H = self.x[0], self.x[1], np.zeros(n)
        for _ in range(7):
            infected = Binomial(S, 1 - np.exp(-self.beta * I / 38_000 / 7)).sample(rng, n)
            recovered = Binomial(I, 1 - np.exp(-self.gamma / 7)).sample(rng, n)
            S, I, H = S - infected, I + infected - recovered, H + recovered
        return np.stack((S, I, H))


class Reports(NamedTuple):
    mean: np.ndarray
    size: float

    def sample(self, rng, n):
        return np.array(
            [float(rng.poisson(rng.gamma(self.size, m / self.size))) for m in self.mean]
        )

    def logpdf(self, y):
        ways = math.lgamma(y + self.size) - math.lgamma(self.size) - math.lgamma(y + 1)
        found = ways - self.size * np.log1p(self.mean / self.size)
        return found + y * np.log(self.mean / (self.mean + self.size)) if y else found


class SirByHand(NamedTuple):
    beta: float = 3.6
    gamma: float = 2.0
    rho: float = 0.06

    def initial(self):
        return Start(np.rint(0.61 * 38_000))

    def transition(self, t, x):
        return Week(x, self.beta, self.gamma)

    def observation(self, t, x):
        return Reports(self.rho * x[2], 10.0)
