"""X_t = F X_{t-1} + N(0, Q), observed as Y_t = H X_t + N(0, R)."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats
from smcstudy.distributions.normal import MultivariateNormal
from smcstudy.kernels.gaussian import condition


class LinearGaussian(NamedTuple):
    transition_matrix: Floats
    state_cov: Floats
    observation_matrix: Floats
    obs_cov: Floats
    initial_mean: Floats
    initial_cov: Floats

    def initial(self) -> MultivariateNormal:
        return MultivariateNormal(self.initial_mean, self.initial_cov)

    def transition(self, t: int, x: Floats) -> MultivariateNormal:
        return MultivariateNormal(self.transition_matrix @ x, self.state_cov)

    def observation(self, t: int, x: Floats) -> MultivariateNormal:
        return MultivariateNormal(self.observation_matrix @ x, self.obs_cov)

    def proposal(self, t: int, x: Floats, y: Floats) -> MultivariateNormal:
        """The optimal proposal."""
        mean, cov, _ = self.given(self.transition_matrix @ x, self.state_cov, y)
        return MultivariateNormal(mean, cov)

    def log_adjustment(self, t: int, x: Floats, y: Floats) -> Floats:
        return self.given(self.transition_matrix @ x, self.state_cov, y)[2]

    def given(self, mean: Floats, cov: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        return condition(mean, cov, self.observation_matrix, self.obs_cov, y)

    def linear_gaussian(self) -> "LinearGaussian":
        return self

    def check(self) -> None:
        d, k = (len(np.atleast_1d(m)) for m in (self.transition_matrix, self.observation_matrix))
        shapes = (d, d), (d, d), (k, d), (k, k), (d,), (d, d)
        for name, value, shape in zip(self._fields, self, shapes, strict=True):
            if value.shape != shape:
                raise ValueError(
                    f"model.{name} has shape {value.shape}; with {d} state and {k} observation "
                    f"dimensions it must be {shape}"
                )
            if name.endswith("_cov"):
                spectrum = np.linalg.eigvalsh(value)
                symmetric = np.allclose(value, value.T, rtol=1e-10, atol=0)
                if not symmetric or spectrum[0] < -1e-12 * abs(spectrum[-1]):
                    raise ValueError(f"model.{name} must be symmetric, with no negative variance")
        if np.linalg.eigvalsh(self.obs_cov)[0] <= 0:
            raise ValueError("model.obs_cov must be positive definite")
