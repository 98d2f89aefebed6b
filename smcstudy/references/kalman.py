"""The Kalman filter, and the smoother of Rauch, Tung and Striebel."""

from collections.abc import Iterator

import numpy as np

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


def smoother_gains(
    model: LinearGaussian, means: Floats, covs: Floats
) -> tuple[Floats, Floats, Floats]:
    """From the filter's moments at 0..T: the predicted ones at 1..T, and the gains at 0..T-1."""
    matrix = model.transition_matrix
    predicted_means = means[:-1] @ matrix.T
    predicted_covs = matrix @ covs[:-1] @ matrix.T + model.state_cov
    # Inverted as correlations, so that a component in small units is not taken for a constant.
    sds = np.sqrt(np.maximum(np.einsum("tii->ti", predicted_covs), 1e-150))
    scale = sds[:, :, None] * sds[:, None, :]
    gains = covs[:-1] @ matrix.T @ (np.linalg.pinv(predicted_covs / scale, hermitian=True) / scale)
    return predicted_means, predicted_covs, gains


def smoothed_pairs(model: LinearGaussian, means: Floats, covs: Floats) -> tuple[Floats, Floats]:
    """From the filter's moments at times 0..T, those of (X_{t-1}, X_t) given Y_1..Y_T."""
    predicted_means, predicted_covs, gains = smoother_gains(model, means, covs)
    means, covs = means.copy(), covs.copy()
    for t in reversed(range(len(gains))):
        means[t] += gains[t] @ (means[t + 1] - predicted_means[t])
        covs[t] += gains[t] @ (covs[t + 1] - predicted_covs[t]) @ gains[t].T
    across = gains @ covs[1:]
    joint = np.block([[covs[:-1], across], [across.mT, covs[1:]]])
    return np.hstack([means[:-1], means[1:]]), joint
