"""Counts whose log rate wanders round an unknown level, which block EM can estimate."""

from typing import NamedTuple

import numpy as np

from smcstudy import Normal, Poisson


class Counts(NamedTuple):
    level: float = 1.0
    phi: float = 0.7
    sd: float = 0.4

    def initial(self):
        return Normal(self.level, self.sd / np.sqrt(1 - self.phi**2))

    def transition(self, t, x):
        return Normal(self.level + self.phi * (x - self.level), self.sd)

    def observation(self, t, x):
        return Poisson(np.exp(x))

    def statistics(self, t, x, x_next, y):
        return x_next - self.phi * x

    def m_step(self, statistic):
        return self._replace(level=statistic[0] / (1 - self.phi))
