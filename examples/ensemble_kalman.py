"""An ensemble Kalman filter with perturbed observations, for a model whose observation is Normal.

smcstudy model=file model.path=examples/lorenz63.py data.time_step=0.25 study.reference=truth \\
    filter=file filter.path=examples/ensemble_kalman.py 'study.n_particles=[10,100]'
"""

import numpy as np


def run(model, observations, n, rng, inflation=1.04):
    x, means = model.initial().sample(rng, n), []
    for t, y in enumerate(observations, 1):
        x = np.array(model.transition(t, x).sample(rng, n))
        law, is_seen = model.observation(t, x), np.isfinite(np.ravel(y))
        expected = np.atleast_2d(law.mean)[is_seen]
        sd = (np.zeros((len(is_seen), n)) + law.sd)[is_seen]
        noise = sd * rng.normal(size=expected.shape)
        noise -= noise.mean(axis=1, keepdims=True)

        states = np.atleast_2d(x)
        spread = states - states.mean(axis=1, keepdims=True)
        seen = expected - expected.mean(axis=1, keepdims=True)
        variance = seen @ seen.T + (n - 1) * np.diag(np.mean(sd**2, axis=1))
        surprise = np.ravel(y)[is_seen, None] + noise - expected
        states = states + spread @ seen.T @ np.linalg.solve(variance, surprise)

        mean = states.mean(axis=1, keepdims=True)
        x = (mean + inflation * (states - mean)).reshape(x.shape)
        means.append(mean[:, 0])
    return np.array(means)
