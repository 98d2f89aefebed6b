"""X_t = F X_{t-1} + N(0, Q), observed as Y_t = H X_t + N(0, R).

These methods' code is part of the stored hash of every notebook's model that names this class.
"""

from typing import NamedTuple

import numpy as np

from smcstudy import Covariance, MultivariateNormal
from smcstudy.arrays import Floats


class LinearGaussian(NamedTuple):
    transition_matrix: Floats
    state_cov: Covariance
    observation_matrix: Floats
    obs_cov: Covariance
    initial_mean: Floats
    initial_cov: Covariance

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
        """Each column of `mean`, and `cov`, updated on y; and the log density of y under each."""
        # A missing channel becomes one that is independent of the state and of the others.
        is_seen = np.isfinite(y) * 1.0
        matrix = self.observation_matrix * is_seen.reshape(-1, 1)
        noise = self.obs_cov * np.outer(is_seen, is_seen) + np.diag(1 - is_seen)
        expected, y_cov = matrix @ mean, matrix @ cov @ matrix.T + noise
        gain = np.ascontiguousarray(np.linalg.solve(y_cov, matrix @ cov).T)
        surprise = np.where(np.isnan(y), 0.0, y).reshape(-1, 1) - expected
        # Joseph's form keeps its accuracy under a diffuse prior.
        kept = np.eye(len(cov)) - gain @ matrix
        return (
            mean + gain @ surprise,
            kept @ cov @ kept.T + gain @ noise @ gain.T,
            MultivariateNormal(expected, y_cov).logpdf(y),
        )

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
