"""X_t = phi X_{t-1} + sigma U_t, observed as Y_t = beta exp(X_t / 2) V_t."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from smcstudy import Normal
from smcstudy.arrays import Floats
from smcstudy.models.ar1 import bounded_variance, fit_autoregression
from smcstudy.options import Finite, Positive


class StochasticVolatility(NamedTuple):
    phi: Annotated[Finite, Field(gt=-1, lt=1)] = 0.95
    sigma2: Positive = 0.1
    beta2: Positive = 0.6

    def initial(self) -> Normal:
        return Normal(0.0, np.sqrt(self.sigma2 / (1 - self.phi * self.phi)))

    def transition(self, t: int, x: Floats) -> Normal:
        return Normal(self.phi * x, np.sqrt(self.sigma2))

    def observation(self, t: int, x: Floats) -> Normal:
        return Normal(0.0, np.sqrt(self.beta2) * np.exp(0.5 * x))

    def proposal(self, t: int, x: Floats, y: float) -> Normal:
        """The transition, moved one Newton step towards the mode of X_t given y."""
        surprise = y * y / self.beta2 * np.exp(-self.phi * x)
        shift = (surprise - 1) / (2 / self.sigma2 + surprise)
        return Normal(self.phi * x + shift, np.sqrt(self.sigma2))

    def log_adjustment(self, t: int, x: Floats, y: float) -> Floats:
        mode = self.proposal(t, x, y).mean
        return self.transition(t, x).logpdf(mode) + self.observation(t, mode).logpdf(y)

    def statistic_products(self, t: int, x: Floats, x_next: Floats, y: float) -> tuple[Any, Any]:
        scale = np.full(len(x_next), self.beta2) if np.isnan(y) else y * y * np.exp(-x_next)
        return (x * x, x, 1.0, 1.0), (1.0, x_next, x_next * x_next, scale)

    def m_step(self, statistic: Floats) -> "StochasticVolatility":
        phi, sigma2 = fit_autoregression(statistic)
        return self._replace(phi=phi, sigma2=sigma2, beta2=bounded_variance(statistic[3]))

    def first_guess(self, observations: Floats) -> "StochasticVolatility":
        """beta2 matches the mean square of the observations, whatever their unit."""
        mean_volatility = np.exp(self.sigma2 / (1 - self.phi * self.phi) / 2)
        return self._replace(beta2=np.nanmean(np.square(observations)) / mean_volatility)
