"""A ship seen only by its bearing, as in Chan and Lai's section 4.1.

The state is (east, its velocity, north, its velocity), and the first observation is of X_1.
"""

from typing import NamedTuple

import numpy as np

from smcstudy import Normal
from smcstudy.arrays import Floats, Rng
from smcstudy.options import Positive

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)


class Sailing(NamedTuple):
    """The law of the next state. At the first step it is the prior, whatever `x`."""

    model: "BearingsOnly"
    x: Floats
    is_first: bool

    def sample(self, rng: Rng, n: int) -> Floats:
        model, rows = self.model, []
        for k in (0, 2):
            if self.is_first:
                for j in (k, k + 1):
                    rows.append(Normal(model.first_mean[j], model.first_sd[j]).sample(rng, n))
            else:
                place, speed = self.x[k : k + 2]
                push = Normal(0.0, model.acceleration_sd).sample(rng, n)
                rows += [place + speed + push / 2, speed + push]
        return np.array(rows)


class BearingsOnly(NamedTuple):
    informed_start: bool = True  # draw the first position along the first bearing
    bearing_sd: Positive = 0.005
    acceleration_sd: Positive = 0.001
    first_mean: Floats = np.array([0.0, 0.0, 0.4, -0.05])
    first_sd: Floats = np.array([0.5, 0.005, 0.3, 0.01])

    def initial(self) -> Normal:
        return Normal(np.zeros((4, 1)), 0.0)

    def transition(self, t: int, x: Floats) -> Sailing:
        return Sailing(self, x, t == 1)

    def observation(self, t: int, x: Floats) -> Normal:
        """arctan and not atan2: a bearing does not tell a ship from its mirror image."""
        return Normal(np.arctan(x[2] / x[0]), self.bearing_sd)

    def move(self, t: int, x: Floats, y: float, rng: Rng) -> tuple[Floats, Floats]:
        n, mean, sd = x.shape[1], self.first_mean, self.first_sd
        moved = self.transition(t, x).sample(rng, n)
        if t > 1 or not self.informed_start:
            return moved, self.observation(t, moved).logpdf(y)
        angle, along = Normal(y, self.bearing_sd).sample(rng, n), Normal(0.0, 1.0).sample(rng, n)
        slope = np.tan(angle)
        var = 1 / (sd[0] ** -2 + (slope / sd[2]) ** 2)
        east = var * (mean[0] / sd[0] ** 2 + slope * mean[2] / sd[2] ** 2) + np.sqrt(var) * along
        moved[0], moved[2] = east, slope * east
        distance = ((east - mean[0]) / sd[0]) ** 2 + ((slope * east - mean[2]) / sd[2]) ** 2
        jacobian = np.abs(east) * np.sqrt(var) * (1 + slope * slope) / (sd[0] * sd[2])
        log_weights = np.log(jacobian) + (along**2 - distance) / 2 - LOG_SQRT_2PI
        # Past a right angle the tangent wraps round, to a bearing that is far from y.
        return moved, np.where(np.abs(angle) < np.pi / 2, log_weights, -np.inf)

    def record_length(self) -> int:
        return 24

    def check(self) -> None:
        if (
            self.first_mean.shape != (4,)
            or self.first_sd.shape != (4,)
            or (self.first_sd <= 0).any()
        ):
            raise ValueError(
                "model.first_mean needs four numbers, and model.first_sd four positive ones"
            )
