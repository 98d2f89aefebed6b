"""Gompertz's law of population growth, seen with log-normal noise."""

from typing import NamedTuple

import numpy as np

from smcstudy import Fixed, LogNormal, Positive


class Gompertz(NamedTuple):
    r: Positive = 0.1
    sigma: Positive = 0.1
    tau: Positive = 0.1

    def initial(self):
        return Fixed(1.0)

    def transition(self, t, x):
        return LogNormal(np.exp(-self.r) * np.log(x), self.sigma)

    def observation(self, t, x):
        return LogNormal(np.log(x), self.tau)
