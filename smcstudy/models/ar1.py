"""An autoregression of order one, observed with noise. With phi = 1, the local level model."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats
from smcstudy.models import linear_gaussian
from smcstudy.models.distributions import Normal
from smcstudy.options import Finite, NonNegative, Positive


class AR1(NamedTuple):
    phi: Finite = 0.9
    state_var: Positive = 1.0
    obs_var: Positive = 1.0
    initial_mean: Finite = 0.0
    initial_var: NonNegative = 1.0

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

    def linear_gaussian(self) -> linear_gaussian.LinearGaussian:
        return linear_gaussian.LinearGaussian(
            transition_matrix=np.array([[self.phi]]),
            state_cov=np.array([[self.state_var]]),
            observation_matrix=np.array([[1.0]]),
            obs_cov=np.array([[self.obs_var]]),
            initial_mean=np.array([self.initial_mean]),
            initial_cov=np.array([[self.initial_var]]),
        )
