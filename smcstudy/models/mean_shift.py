"""A mean that jumps now and then to a fresh N(0, xi) value, observed with N(0, 1) noise.

A particle is a mean and a variance: the law of X_t given its change points and the observations.
The filter therefore samples the change points alone, as in Chan and Lai's section 2.3.
"""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from smcstudy import Normal, Uniform
from smcstudy.arrays import Floats, Rng
from smcstudy.options import Finite, Positive

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)


class Jump(NamedTuple):
    """Draws the state itself, which is a particle of variance zero."""

    x: Floats
    rho: float
    xi: float

    def sample(self, rng: Rng, n: int) -> Floats:
        noise = Normal(0.0, 1.0).sample(rng, n)
        jumps = Uniform(0.0, 1.0).sample(rng, n) < self.rho
        mean, var = np.where(jumps, 0.0, self.x[0]), np.where(jumps, self.xi, self.x[1])
        return np.array([mean + np.sqrt(var) * noise, np.zeros(n)])


class MeanShift(NamedTuple):
    rho: Annotated[Finite, Field(gt=0, lt=1)] = 0.01
    xi: Positive = 1.0

    def initial(self) -> Normal:
        """X_0 ~ N(0, xi) gives X_1 the paper's law, whether or not it jumps."""
        return Normal(np.array([[0.0], [self.xi]]), 0.0)

    def transition(self, t: int, x: Floats) -> Jump:
        return Jump(x, self.rho, self.xi)

    def observation(self, t: int, x: Floats) -> Normal:
        return Normal(x[0], np.sqrt(1 + x[1]))

    def move(self, t: int, x: Floats, y: float, rng: Rng) -> tuple[Floats, Floats]:
        """Jump with probability a / (a + b), and take the weight a + b."""
        (mean, var), n = x, x.shape[1]
        precision = 1 / (1 + var)
        stayed, jumped = -0.5 * np.square(y - mean) * precision, -0.5 * y * y / (1 + self.xi)
        # The larger of the two exponentials is taken out, so that neither underflows.
        top, smaller = np.maximum(stayed, jumped), np.exp(-np.abs(stayed - jumped))
        a = self.rho / np.sqrt(1 + self.xi) * np.where(stayed > jumped, smaller, 1.0)
        b = (1 - self.rho) * np.sqrt(precision) * np.where(stayed > jumped, 1.0, smaller)
        jumps = Uniform(0.0, 1.0).sample(rng, n) * (a + b) < a
        prior_mean = np.where(jumps, 0.0, mean)
        gain = np.where(jumps, self.xi / (1 + self.xi), var * precision)
        moved = np.array([prior_mean + gain * (y - prior_mean), gain])
        return moved, np.log(a + b) + (top - LOG_SQRT_2PI)

    def conditional_mean(self, x: Floats) -> Floats:
        return x[0]

    def exact_filter(self, observations: Floats) -> tuple[Floats, Floats]:
        """By the posterior of the last change point, in O(T²)."""
        mean, var, log_weights = np.zeros(1), np.full(1, self.xi), np.zeros(1)
        means, log_terms = np.empty((2, len(observations)))
        for t, y in enumerate(observations):
            mean, var = np.append(mean, 0.0), np.append(var, self.xi)
            log_weights = np.append(log_weights + np.log1p(-self.rho), np.log(self.rho))
            if not np.isnan(y):
                log_weights += Normal(mean, np.sqrt(1 + var)).logpdf(y)
                var = var / (1 + var)
                mean = mean + var * (y - mean)
            weights = np.exp(log_weights - log_weights.max())
            means[t], log_terms[t] = (
                weights @ mean / weights.sum(),
                log_weights.max() + np.log(weights.sum()),
            )
            log_weights -= log_terms[t]
        return means, log_terms

    def record_length(self) -> int:
        return 1000
