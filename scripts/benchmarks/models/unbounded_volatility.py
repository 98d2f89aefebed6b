"""Stochastic volatility on unbounded parameters, so that a peer can be given the same target."""

from typing import NamedTuple

import numpy as np

from smcstudy import Normal


class Volatility(NamedTuple):
    memory: float = 1.8
    noise: float = -1.2
    scale: float = -0.3

    def initial(self):
        return Normal(0.0, np.exp(self.noise) * np.cosh(self.memory))

    def transition(self, t, x):
        return Normal(np.tanh(self.memory) * x, np.exp(self.noise))

    def observation(self, t, x):
        return Normal(0.0, np.exp(self.scale + x / 2))

    def prior(self):
        return {"memory": Normal(1.8, 0.5), "noise": Normal(-1.2, 0.5), "scale": Normal(0.0, 1.0)}
