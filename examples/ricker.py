"""Ricker's population, which swings chaotically, seen through counts."""

from typing import NamedTuple

import numpy as np

from smcstudy import Fixed, LogNormal, Poisson, Positive


class Ricker(NamedTuple):
    r: Positive = np.exp(3.8)
    sigma: Positive = 0.3
    phi: Positive = 10.0

    def initial(self):
        return Fixed(7.0)

    def transition(self, t, x):
        return LogNormal(np.log(self.r * x) - x, self.sigma)

    def observation(self, t, x):
        return Poisson(self.phi * x)
