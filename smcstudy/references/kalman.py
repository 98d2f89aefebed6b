"""The Kalman filter, and the smoother of Rauch, Tung and Striebel."""

from collections.abc import Iterator

import numpy as np

from smcstudy.arrays import Floats
from smcstudy.compiler.jit import kernel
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


def kalman_log_likelihood(model: LinearGaussian, observations: Floats) -> float:
    """The sum of `kalman_steps`' log densities, some hundred times as fast, for a search."""
    arrays = *model, observations.reshape(len(observations), -1)
    return _log_likelihood(*(np.array(each, float, order="C") for each in arrays))


@kernel
def _put_product(out: Floats, a: Floats, b: Floats) -> None:
    """out = a bᵀ. The matrices are too small to repay a call of BLAS."""
    for i in range(len(a)):
        for j in range(len(b)):
            out[i, j] = 0.0
            for k in range(a.shape[1]):
                out[i, j] += a[i, k] * b[j, k]


@kernel
def _log_likelihood(
    transition: Floats,
    state_cov: Floats,
    observation: Floats,
    obs_cov: Floats,
    mean: Floats,
    cov: Floats,
    record: Floats,
) -> float:
    """Conditions the joint law of (X_t, Y_t) on one channel of Y_t after another."""
    d, size, total = len(mean), len(mean) + len(obs_cov), 0.0
    lift, noise = np.zeros((size, d)), np.zeros((size, size))
    for i in range(size):
        for j in range(d):
            lift[i, j] = observation[i - d, j] if i >= d else 1.0 * (i == j)
    moving, half, joint = np.empty((size, d)), np.empty((size, d)), np.empty((size, size))
    _put_product(moving, lift, transition.T.copy())
    _put_product(half, lift, state_cov)
    _put_product(noise, half, lift)
    means, gains = np.empty(size), np.empty(size)
    for y in record:
        _put_product(half, moving, cov)
        _put_product(joint, half, moving)
        for i in range(size):
            means[i] = 0.0
            for j in range(d):
                means[i] += moving[i, j] * mean[j]
            for j in range(size):
                joint[i, j] += noise[i, j] + (obs_cov[i - d, j - d] if min(i, j) >= d else 0.0)
        for k in range(d, size):
            surprise, variance = y[k - d] - means[k], joint[k, k]
            if np.isnan(y[k - d]):
                continue
            total -= 0.5 * (np.log(2 * np.pi * variance) + surprise * surprise / variance)
            for i in range(size):
                gains[i] = joint[i, k] / variance
            for i in range(size):
                means[i] += gains[i] * surprise
                for j in range(size):
                    joint[i, j] -= gains[i] * gains[j] * variance
        for i in range(d):
            mean[i] = means[i]
            for j in range(d):
                cov[i, j] = joint[max(i, j), min(i, j)]
    return total
