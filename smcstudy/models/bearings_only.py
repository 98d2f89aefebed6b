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
        model, x, moved = self.model, self.x, np.empty((4, n))
        for k in (0, 2):
            noise = Normal(0.0, 1.0).sample(rng, n)
            if self.is_first:
                speeds = Normal(0.0, 1.0).sample(rng, n)
                for i in range(n):
                    moved[k, i] = model.first_mean[k] + model.first_sd[k] * noise[i]
                    moved[k + 1, i] = model.first_mean[k + 1] + model.first_sd[k + 1] * speeds[i]
            else:
                for i in range(n):
                    push = model.acceleration_sd * noise[i]
                    moved[k, i], moved[k + 1, i] = (
                        x[k, i] + x[k + 1, i] + push / 2,
                        x[k + 1, i] + push,
                    )
        return moved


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
        angles, along, log_weights = (
            Normal(0.0, 1.0).sample(rng, n),
            Normal(0.0, 1.0).sample(rng, n),
            np.empty(n),
        )
        for i in range(n):
            angle = y + self.bearing_sd * angles[i]
            slope = np.tan(angle)
            var = 1 / (sd[0] ** -2 + (slope / sd[2]) ** 2)
            east = (
                var * (mean[0] / sd[0] ** 2 + slope * mean[2] / sd[2] ** 2)
                + np.sqrt(var) * along[i]
            )
            moved[0, i], moved[2, i] = east, slope * east
            distance = ((east - mean[0]) / sd[0]) ** 2 + ((slope * east - mean[2]) / sd[2]) ** 2
            jacobian = abs(east) * np.sqrt(var) * (1 + slope * slope) / (sd[0] * sd[2])
            log_weight = np.log(jacobian) + (along[i] ** 2 - distance) / 2 - LOG_SQRT_2PI
            # Past a right angle the tangent wraps round, to a bearing that is far from y.
            log_weights[i] = log_weight if abs(angle) < np.pi / 2 else -np.inf
        return moved, log_weights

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
