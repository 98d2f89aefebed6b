"""An autoregression of order one, observed with noise. With phi = 1, the local level model."""

from typing import Any, NamedTuple

import numpy as np

from smcstudy import Normal
from smcstudy.arrays import Floats
from smcstudy.models import linear_gaussian
from smcstudy.options import Finite, NonNegative, Positive


def fit_autoregression(statistic: Floats) -> tuple[float, float]:
    """The coefficient and the noise's variance, within a compact set, from x², x x′ and x′²."""
    before, across, after = statistic[0], statistic[1], statistic[2]
    phi = min(max(across / before, -0.9999), 0.9999)
    return phi, bounded_variance(after - 2 * phi * across + phi * phi * before)


def bounded_variance(variance: float) -> float:
    return min(max(variance, 1e-30), 1e30)


class AR1(NamedTuple):
    phi: Finite = 0.9
    state_var: Positive = 1.0
    obs_var: Positive = 1.0
    initial_mean: Finite = 0.0
    initial_var: NonNegative = 1.0
    obs_var_known: bool = False

    def initial(self) -> Normal:
        return Normal(self.initial_mean, np.sqrt(self.initial_var))

    def transition(self, t: int, x: Floats) -> Normal:
        return Normal(self.phi * x, np.sqrt(self.state_var))

    def observation(self, t: int, x: Floats) -> Normal:
        return Normal(x, np.sqrt(self.obs_var))

    def proposal(self, t: int, x: Floats, y: float) -> Normal:
        """The optimal proposal."""
        gain = self.state_var / (self.state_var + self.obs_var)
        return Normal((1 - gain) * self.phi * x + gain * y, np.sqrt(gain * self.obs_var))

    def log_adjustment(self, t: int, x: Floats, y: float) -> Floats:
        return Normal(self.phi * x, np.sqrt(self.state_var + self.obs_var)).logpdf(y)

    def statistic_products(self, t: int, x: Floats, x_next: Floats, y: float) -> tuple[Any, Any]:
        noise = np.full(len(x_next), self.obs_var) if np.isnan(y) else np.square(y - x_next)
        return (x * x, x, 1.0, 1.0), (1.0, x_next, x_next * x_next, noise)

    def m_step(self, statistic: Floats) -> "AR1":
        phi, state_var = fit_autoregression(statistic)
        obs_var = self.obs_var if self.obs_var_known else bounded_variance(statistic[3])
        return self._replace(phi=phi, state_var=state_var, obs_var=obs_var)

    def stationary(self) -> Normal:
        if abs(self.phi) >= 1:
            return self.initial()
        return Normal(0.0, np.sqrt(self.state_var / (1 - self.phi * self.phi)))

    def linear_gaussian(self) -> linear_gaussian.LinearGaussian:
        return linear_gaussian.LinearGaussian(
            transition_matrix=np.array([[self.phi]]),
            state_cov=np.array([[self.state_var]]),
            observation_matrix=np.array([[1.0]]),
            obs_cov=np.array([[self.obs_var]]),
            initial_mean=np.array([self.initial_mean]),
            initial_cov=np.array([[self.initial_var]]),
        )
