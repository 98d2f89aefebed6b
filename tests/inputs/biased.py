"""Claims to be AR(1) for the reference, and filters with the wrong observation noise."""

from typing import NamedTuple

from smcstudy import Normal
from smcstudy.models.ar1 import AR1


class Biased(NamedTuple):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(0.9 * x, 1.0)

    def observation(self, t, x):
        return Normal(x, 1.15)

    def linear_gaussian(self):
        return AR1().linear_gaussian()
