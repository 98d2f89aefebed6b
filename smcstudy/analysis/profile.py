"""A confidence interval from a noisy profile log-likelihood.

It follows Ionides, Bretó, Park, Smith and King, "Monte Carlo profile confidence intervals for
dynamic systems".
"""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats

_SPAN, _CHI_SQUARED = 0.75, 3.841458820694124


class Profile(NamedTuple):
    grid: Floats
    smoothed: Floats
    top: float  # where the smoothed profile is highest
    low: float  # -inf or inf where the interval runs past the points
    high: float
    cutoff: float  # how far below its top the profile is at those ends
    monte_carlo_se: float  # of `top`


def _local_quadratic(x: Floats, y: Floats, centre: float) -> tuple[Floats, Floats]:
    """The coefficients of 1, x - centre and its square, and their covariance."""
    gaps = np.abs(x - centre)
    reach = np.sort(gaps)[max(int(_SPAN * len(x)), 5) - 1] * 1.01
    weights = np.clip(1 - (gaps / reach) ** 3, 0, None) ** 3
    design = np.vander(x - centre, 3, increasing=True)
    solver = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    coefficients, leftover = solver @ y, np.eye(len(x)) - design @ solver
    variance = weights @ (leftover @ y) ** 2 / (weights @ (leftover**2).sum(axis=1))
    return coefficients, variance * solver @ solver.T


def profile_interval(x: Floats, y: Floats) -> Profile:
    """`y` is the best log-likelihood at each of five or more distinct `x`."""
    grid = np.linspace(x.min(), x.max(), 400)
    smoothed = np.array([_local_quadratic(x, y, each)[0][0] for each in grid])
    top = grid[smoothed.argmax()]
    (_, b, minus_a), covariance = _local_quadratic(x, y, top)
    gradient = np.array([0, -1 / (2 * minus_a), b / (2 * minus_a**2)])  # of b / 2a
    variance = gradient @ covariance @ gradient if minus_a < 0 else np.nan
    cutoff = _CHI_SQUARED * (np.nan_to_num(-minus_a * variance) + 0.5)
    inside = np.flatnonzero(smoothed >= smoothed.max() - cutoff)
    low = grid[inside[0] - 1] if inside[0] else -np.inf
    high = grid[inside[-1] + 1] if inside[-1] + 1 < len(grid) else np.inf
    return Profile(grid, smoothed, top, low, high, cutoff, np.sqrt(variance))
