"""Laplace's law."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import with_methods
from smcstudy.distributions.shapes import aligned, cloud_shape, joint


@with_methods
class Laplace(NamedTuple):
    """The law with density exp(-|x - loc| / scale) / (2 scale).

    `sample(rng, n)` gives a cloud of draws, and `logpdf(value)` a log density for each particle.

    Parameters
    ----------
    loc, scale
        The centre, and the mean distance from it.

    Examples
    --------
    >>> print(f"{Laplace(0.0, 2.0).logpdf(1.0):.4f}")
    -1.8863
    """

    loc: Values
    scale: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        return self.loc + self.scale * rng.laplace(0.0, 1.0, cloud_shape(self, n)[0])

    def logpdf(self, value: Values) -> Floats:
        distance = np.abs(aligned(self, value) - self.loc)
        return joint(-distance / self.scale - np.log(2.0 * self.scale), value)

    def log_peak(self) -> Floats:
        return self.logpdf(self.loc + 0 * self.scale)
