"""The terms that the densities of counts are made of."""

import math

import numba
import numpy as np


@numba.vectorize
def log_factorial(k: float) -> float:
    """Infinite unless k is a count, which gives every other value probability zero."""
    return math.lgamma(k + 1.0) if k >= 0 and k == np.floor(k) else np.inf


@numba.vectorize
def log_power(base: float, k: float) -> float:
    return 0.0 if k <= 0 and base >= 0 else k * np.log(base)
