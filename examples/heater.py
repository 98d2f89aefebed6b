"""A room that cools towards 10 °C and is warmed by a heater, read at uneven times."""

from typing import NamedTuple

import numpy as np

from smcstudy import Normal, Positive


class Room(NamedTuple):
    cooling: Positive = 0.3
    gain: Positive = 2.0

    states = ("temperature",)

    def initial(self):
        return Normal(15.0, 2.0)

    def transition(self, t, x, u):
        kept, settled = np.exp(-self.cooling * u.dt), 10 + self.gain * u.power / self.cooling
        variance = 0.5 * (1 - kept**2) / (2 * self.cooling)
        return Normal(settled + kept * (x - settled), np.sqrt(variance))

    def observation(self, t, x):
        return Normal(x, 0.5)
