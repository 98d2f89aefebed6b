"""Lorenz's system of 1963 with no noise of its own, as Sakov, Oliver and Bertino observe it.

smcstudy model=file model.path=examples/lorenz63.py data.time_step=0.25 study.reference=truth \\
    filter=regularised 'study.n_particles=[200,800]' study.replicates=20
"""

from typing import NamedTuple

import numpy as np

from smcstudy import Normal, Positive


class Lorenz63(NamedTuple):
    sigma: Positive = 10.0
    rho: Positive = 28.0
    beta: Positive = 8 / 3
    obs_var: Positive = 2.0

    states = ("x", "y", "z")
    max_step = 0.01

    def initial(self):
        return Normal(np.array([[1.509], [-1.531], [25.46]]), np.sqrt(2.0))

    def velocity(self, state):
        x, y, z = state
        return np.array([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])

    def advance(self, t, x, u, rng):
        """One step of the classical Runge-Kutta method."""
        first = self.velocity(x)
        second = self.velocity(x + u.dt / 2 * first)
        third = self.velocity(x + u.dt / 2 * second)
        fourth = self.velocity(x + u.dt * third)
        return x + u.dt / 6 * (first + 2 * (second + third) + fourth)

    def observation(self, t, x):
        return Normal(x, np.sqrt(self.obs_var))
