"""A drifting level, followed by least absolute deviations, with no probability model."""

from typing import NamedTuple

import numpy as np


class RobustLevel(NamedTuple):
    low: float = 400.0
    high: float = 1400.0
    stride: float = 15.0

    def first_points(self, rng, n):
        return rng.uniform(self.low, self.high, n)

    def propagate(self, t, x, rng):
        return x + self.stride * rng.standard_normal(len(x))

    def cost(self, t, points, y):
        return np.abs(y - points)

    def combine(self, marginal, carried):
        return marginal + 0.9 * carried

    def search_box(self):
        return self.low, self.high
