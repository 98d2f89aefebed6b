"""The nonlinear growth model of Hu, Schön and Ljung's experiment."""

from typing import NamedTuple

import numpy as np

from smcstudy import Normal
from smcstudy.arrays import Floats
from smcstudy.options import NonNegative, Positive


class Growth(NamedTuple):
    state_var: Positive = 10.0
    obs_var: Positive = 1.0
    initial_var: NonNegative = 5.0

    def initial(self) -> Normal:
        return Normal(0.0, np.sqrt(self.initial_var))

    def transition(self, t: int, x: Floats) -> Normal:
        drift = x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * (t - 1))
        return Normal(drift, np.sqrt(self.state_var))

    def observation(self, t: int, x: Floats) -> Normal:
        return Normal(x * x / 20, np.sqrt(self.obs_var))
