"""Gerber and Chopin's sequential quasi-Monte Carlo, for a scalar state and Normal dynamics."""

import numpy as np
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc


def sobol(dimension, n, rng):
    """Scrambled points, in the order of their first coordinate."""
    points = qmc.Sobol(dimension, bits=52, seed=rng).random_base2(int(np.ceil(np.log2(n))))[:n]
    return points[np.argsort(points[:, 0])].T


def run(model, observations, n, rng):
    law = model.initial()
    x, weights = law.mean + law.sd * ndtri(sobol(1, n, rng)[0]), np.full(n, 1 / n)
    means, log_likelihood = np.empty(len(observations)), 0.0
    for t, y in enumerate(observations, 1):
        for_parents, for_noise = sobol(2, n, rng)
        # With the particles in order, points that are near each other get parents that are too.
        order = np.argsort(x)
        parents = order[np.searchsorted(np.cumsum(weights[order])[:-1], for_parents)]
        law = model.transition(t, x[parents])
        x = law.mean + law.sd * ndtri(for_noise)
        log_weights = np.zeros(n) if np.isnan(y) else model.observation(t, x).logpdf(y)
        log_total = logsumexp(log_weights)
        weights = np.exp(log_weights - log_total)
        means[t - 1] = weights @ x
        log_likelihood += log_total - np.log(n)
    return {"estimate": means, "log_likelihood": log_likelihood}
