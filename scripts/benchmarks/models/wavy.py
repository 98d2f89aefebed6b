"""A model that calls three elementary functions for each particle."""

from typing import NamedTuple

import numpy as np

from smcstudy import Normal


class Wavy(NamedTuple):
    pull: float = 0.9

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(self.pull * x + np.sin(x), 0.5)

    def observation(self, t, x):
        return Normal(np.log1p(x * x), np.exp(0.1 * x))
