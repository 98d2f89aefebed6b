"""A target at nearly constant velocity, heard by sensors of its signal's power.

As a probability model, a particle is a position with the mean and the variance of the velocity
given its path, so the bootstrap filter on it is the mixture Kalman filter. As a problem for
minimisation, a particle is a position and the one before it.
"""

from typing import NamedTuple

import numpy as np

from smcstudy import Normal, Uniform
from smcstudy.arrays import Floats, Rng
from smcstudy.options import Fraction, Positive

_DECIBELS = 10 / np.log(10)


class Coasting(NamedTuple):
    """One push moves both the position and the velocity, so the new position tells of both."""

    x: Floats
    acceleration_var: float

    def sample(self, rng: Rng, n: int) -> Floats:
        (place, speed, doubt), push = (self.x[:2], self.x[2:4], self.x[4]), self.acceleration_var
        var, across = doubt + push / 4, doubt + push / 2
        surprise = np.sqrt(var) * Normal(np.zeros((2, 1)), 1.0).sample(rng, n)
        return np.vstack(
            [place + speed + surprise, speed + across / var * surprise, doubt * push / (4 * var)]
        )


class Powers(NamedTuple):
    """The draws have impulses, if the model has any, and the density on purpose has none."""

    model: "SensorTracking"
    x: Floats

    def sample(self, rng: Rng, n: int) -> Floats:
        model, rows = self.model, []
        for power in model.powers(self.x):
            noise = Normal(0.0, 1.0).sample(rng, n)
            is_impulse = Uniform(0.0, 1.0).sample(rng, n) < model.outlier_chance
            sd = np.where(is_impulse, model.outlier_sd, np.sqrt(model.noise_var))
            rows.append(power + noise * sd)
        return np.array(rows)

    def logpdf(self, value: Floats) -> Floats:
        return Normal(self.model.powers(self.x), np.sqrt(self.model.noise_var)).logpdf(value)


class SensorTracking(NamedTuple):
    sensors: Floats
    acceleration_var: Positive = 0.1
    noise_var: Positive = 1.0
    outlier_chance: Fraction = 0.0
    outlier_sd: Positive = 20.0
    forgetting: Fraction = 0.99
    propagation_sd: Positive = 40.0
    first_point: Floats = np.array([100.0, 200.0])
    search_reach: Positive = 4000.0

    def powers(self, x: Floats) -> Floats:
        """At each sensor, in dB, of a unit of power that falls with the square of the distance."""
        east, north = x[0] - self.sensors[:, :1], x[1] - self.sensors[:, 1:]
        return -_DECIBELS * np.log(np.square(east) + np.square(north))

    def initial(self) -> Normal:
        mean = np.array([[0.0], [0.0], [0.0], [0.0], [1 / 8]])
        return Normal(mean, np.sqrt(np.array([[2.5], [2.5], [0.0], [0.0], [0.0]])))

    def transition(self, t: int, x: Floats) -> Coasting:
        return Coasting(x, self.acceleration_var)

    def observation(self, t: int, x: Floats) -> Powers:
        return Powers(self, x)

    def conditional_mean(self, x: Floats) -> Floats:
        return x[:4]

    def first_points(self, rng: Rng, n: int) -> Floats:
        points = Normal(self.first_point.reshape(2, 1), 1.0).sample(rng, n)
        return np.concatenate((points, points))

    def propagate(self, t: int, x: Floats, rng: Rng) -> Floats:
        ahead = Normal(2 * x[:2] - x[2:], self.propagation_sd).sample(rng, x.shape[1])
        return np.vstack([ahead, x[:2]])

    def point(self, x: Floats) -> Floats:
        return x[:2]

    def cost(self, t: int, points: Floats, y: Floats) -> Floats:
        seen = y.reshape(-1, 1)
        return np.where(np.isnan(seen), 0.0, np.abs(seen - self.powers(points))).sum(axis=0)

    def combine(self, marginal: Floats, carried: Floats) -> Floats:
        return marginal + self.forgetting * carried

    def search_box(self) -> tuple[Floats, Floats]:
        return np.full(2, -self.search_reach), np.full(2, self.search_reach)

    def record_length(self) -> int:
        return 266

    def check(self) -> None:
        if self.sensors.shape[1:] != (2,) or self.first_point.shape != (2,):
            raise ValueError("model.sensors must be a list of pairs, and model.first_point a pair")
