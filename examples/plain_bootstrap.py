"""The bootstrap filter in plain NumPy: a start for a filter of your own."""

import numpy as np


def run(model, observations, n, rng):
    x, means = model.initial().sample(rng, n), []
    for t, y in enumerate(observations, 1):
        x = model.transition(t, x).sample(rng, n)
        log_weights = np.zeros(n) if np.isnan(y).all() else model.observation(t, x).logpdf(y)
        weights = np.exp(log_weights - log_weights.max())
        means.append(x @ weights / weights.sum())
        x = x[..., rng.choice(n, n, p=weights / weights.sum())]
    return np.array(means)
