"""Student's t law."""

import math
from typing import NamedTuple

import numba
import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import kernel, with_methods
from smcstudy.distributions.shapes import aligned, joint, spread


@with_methods
class StudentT(NamedTuple):
    """The law of loc + scale * T, where T has Student's t law.

    `sample(rng, n)` gives a cloud of draws, and `logpdf(value)` a log density for each particle.

    Parameters
    ----------
    df, loc, scale
        The degrees of freedom, the centre and the scale.

    Examples
    --------
    >>> print(f"{StudentT(3.0, 0.0, 1.0).logpdf(1.0):.4f}")
    -1.5763
    """

    df: Values
    loc: Values
    scale: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        df = spread(self, self.df, n)
        return self.loc + self.scale * _student_draws(df.ravel(), rng).reshape(df.shape)

    def logpdf(self, value: Values) -> Floats:
        z = (aligned(self, value) - self.loc) / self.scale
        constant = _student_constant(1.0 * self.df) - np.log(self.scale)
        return joint(constant - 0.5 * (self.df + 1) * np.log1p(z * z / self.df), value)

    def log_peak(self) -> Floats:
        return self.logpdf(self.loc + 0 * (self.scale + self.df))


@numba.vectorize
def _student_constant(df: float) -> float:
    if df <= 0:
        return np.nan
    return math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - 0.5 * math.log(df * math.pi)


@kernel
def _student_draws(df: Floats, rng: Rng) -> Floats:
    draws = np.empty(len(df))
    for i in range(len(df)):
        draws[i] = rng.standard_t(df[i]) if df[i] > 0 else np.nan
    return draws
