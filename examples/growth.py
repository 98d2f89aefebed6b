"""The built-in growth model, written as your own would be."""

from typing import NamedTuple

import numpy as np

from smcstudy import Normal


class Growth(NamedTuple):
    state_var: float = 10.0
    obs_var: float = 1.0

    def initial(self):
        return Normal(0.0, np.sqrt(5.0))

    def transition(self, t, x):
        drift = x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * (t - 1))
        return Normal(drift, np.sqrt(self.state_var))

    def observation(self, t, x):
        return Normal(x * x / 20, np.sqrt(self.obs_var))
