"""X_t = phi X_{t-1} + sigma U_t, observed as Y_t = beta exp(X_t / 2) V_t."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from smcstudy.arrays import Floats, Rng
from smcstudy.kernels.draws import standard_normal
from smcstudy.kernels.exponential import exp
from smcstudy.kernels.gaussian import LOG_SQRT_2PI
from smcstudy.models.distributions import Normal
from smcstudy.options import Finite, Positive


class CentredNormal(NamedTuple):
    """Given by its log variance, which spares the logarithm of an exponential."""

    log_var: Floats

    def sample(self, rng: Rng, n: int) -> Floats:
        return exp(0.5 * self.log_var) * standard_normal(rng, n)

    def logpdf(self, value: float) -> Floats:
        return -0.5 * (value * value * exp(-self.log_var) + self.log_var) - LOG_SQRT_2PI


class StochasticVolatility(NamedTuple):
    phi: Annotated[Finite, Field(gt=-1, lt=1)] = 0.95
    sigma2: Positive = 0.1
    beta2: Positive = 0.6

    def initial(self) -> Normal:
        return Normal(0.0, np.sqrt(self.sigma2 / (1 - self.phi * self.phi)))

    def transition(self, t: int, x: Floats) -> Normal:
        return Normal(self.phi * x, np.sqrt(self.sigma2))

    def observation(self, t: int, x: Floats) -> CentredNormal:
        return CentredNormal(x + np.log(self.beta2))

    def proposal(self, t: int, x: Floats, y: float) -> Normal:
        """The transition, moved one Newton step towards the mode of X_t given y."""
        surprise = y * y / self.beta2 * exp(-self.phi * x)
        shift = (surprise - 1) / (2 / self.sigma2 + surprise)
        return Normal(self.phi * x + shift, np.sqrt(self.sigma2))

    def log_adjustment(self, t: int, x: Floats, y: float) -> Floats:
        mode = self.proposal(t, x, y).mean
        return self.transition(t, x).logpdf(mode) + self.observation(t, mode).logpdf(y)
