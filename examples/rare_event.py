"""A study that is not a filter: P(Z > level) for a standard normal Z, by importance sampling."""

import numpy as np
from scipy.special import ndtr


def truth(level=4.0, shift=4.0):
    return ndtr(-level)


def replicate(n, rng, level=4.0, shift=4.0):
    z = shift + rng.standard_normal(n)
    terms = (z > level) * np.exp(shift * shift / 2 - shift * z)
    return {"estimate": terms.mean(), "hits": np.mean(z > level)}
