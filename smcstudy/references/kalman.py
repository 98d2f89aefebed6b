"""The Kalman filter."""

from collections.abc import Iterator

from smcstudy.arrays import Floats
from smcstudy.models.linear_gaussian import LinearGaussian


def kalman_steps(
    model: LinearGaussian, observations: Floats
) -> Iterator[tuple[Floats, Floats, float]]:
    """For t = 1..T: the mean and covariance of X_t given Y_1..Y_t, and the log density of Y_t."""
    matrix = model.transition_matrix
    mean, cov = model.initial_mean.reshape(-1, 1), model.initial_cov
    for y in observations.reshape(len(observations), -1):
        mean, cov, log_density = model.given(
            matrix @ mean, matrix @ cov @ matrix.T + model.state_cov, y
        )
        yield mean[:, 0], cov, log_density[0]
