"""A linear Gaussian model with a field of each kind of domain, and its exact likelihood."""

from typing import NamedTuple

import numpy as np

from smcstudy import Beta, Fraction, Gamma, Normal, Positive


class Level(NamedTuple):
    phi: Fraction = 0.6
    noise: Positive = 1.0
    level: float = 0.5
    first: float = 0.0

    def initial(self):
        return Normal(self.first, 1.0)

    def transition(self, t, x):
        return Normal(self.phi * x, 1.0)

    def observation(self, t, x):
        return Normal(x + self.level, self.noise)

    def prior(self):
        return {"phi": Beta(2.0, 2.0), "noise": Gamma(4.0, 0.3), "level": Normal(0.0, 1.0)}


def kalman(y, phi=0.6, noise=1.0, level=0.5, first=0.0):
    mean, variance, total = first, 1.0, 0.0
    for value in y:
        mean, variance = phi * mean, phi**2 * variance + 1
        spread, surprise = variance + noise**2, value - level - mean
        total = total - (np.log(2 * np.pi * spread) + surprise**2 / spread) / 2
        mean, variance = mean + variance / spread * surprise, variance * noise**2 / spread
    return total
