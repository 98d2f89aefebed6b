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

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)


class Coasting(NamedTuple):
    """One push moves both the position and the velocity, so the new position tells of both."""

    x: Floats
    acceleration_var: float

    def sample(self, rng: Rng, n: int) -> Floats:
        x, push, moved = self.x, self.acceleration_var, np.empty((5, n))
        for k in range(2):
            noise = Normal(0.0, 1.0).sample(rng, n)
            for i in range(n):
                var, across = x[4, i] + push / 4, x[4, i] + push / 2
                surprise = np.sqrt(var) * noise[i]
                moved[k, i] = x[k, i] + x[k + 2, i] + surprise
                moved[k + 2, i] = x[k + 2, i] + across / var * surprise
                moved[4, i] = x[4, i] * push / (4 * var)
        return moved


class Powers(NamedTuple):
    """The draws have impulses, if the model has any, and the density on purpose has none."""

    model: "SensorTracking"
    x: Floats

    def sample(self, rng: Rng, n: int) -> Floats:
        model = self.model
        y = np.empty((len(model.sensors), n))
        for j in range(len(y)):
            power, noise, coins = (
                model.power(j, self.x),
                Normal(0.0, 1.0).sample(rng, n),
                Uniform(0.0, 1.0).sample(rng, n),
            )
            for i in range(n):
                is_impulse = coins[i] < model.outlier_chance
                y[j, i] = power[i] + noise[i] * (
                    model.outlier_sd if is_impulse else np.sqrt(model.noise_var)
                )
        return y

    def logpdf(self, value: Floats) -> Floats:
        result, var = np.zeros(self.x.shape[1]), self.model.noise_var
        for j, seen in enumerate(value):
            if not np.isnan(seen):
                result = (
                    result
                    - np.square(seen - self.model.power(j, self.x)) * (0.5 / var)
                    - (0.5 * np.log(var) + LOG_SQRT_2PI)
                )
        return result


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

    def power(self, j: int, x: Floats) -> Floats:
        """At sensor j, in dB, of a unit of power that falls with the square of the distance."""
        return -_DECIBELS * np.log(
            np.square(x[0] - self.sensors[j, 0]) + np.square(x[1] - self.sensors[j, 1])
        )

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
        n, moved = x.shape[1], np.empty(x.shape)
        for k in range(2):
            noise = Normal(0.0, 1.0).sample(rng, n)
            for i in range(n):
                moved[k, i] = 2 * x[k, i] - x[k + 2, i] + self.propagation_sd * noise[i]
                moved[k + 2, i] = x[k, i]
        return moved

    def point(self, x: Floats) -> Floats:
        return x[:2]

    def cost(self, t: int, points: Floats, y: Floats) -> Floats:
        total = np.zeros(points.shape[1])
        for j, seen in enumerate(y):
            if not np.isnan(seen):
                total = total + np.abs(seen - self.power(j, points))
        return total

    def combine(self, marginal: Floats, carried: Floats) -> Floats:
        return marginal + self.forgetting * carried

    def search_box(self) -> tuple[Floats, Floats]:
        return np.full(2, -self.search_reach), np.full(2, self.search_reach)

    def record_length(self) -> int:
        return 266

    def check(self) -> None:
        if self.sensors.shape[1:] != (2,) or self.first_point.shape != (2,):
            raise ValueError("model.sensors must be a list of pairs, and model.first_point a pair")
