"""Student's t law."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import helper, kernel, with_methods
from smcstudy.distributions.shapes import aligned, joint, noise, spread, valid_where
from smcstudy.kernels.draws import drawn
from smcstudy.kernels.functions import log, log1p, log_gamma
from smcstudy.kernels.samplers import GAMMA


@with_methods
class StudentT(NamedTuple):
    """The law of loc + scale * T, where T has Student's t law.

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
        half = spread(self, valid_where(self.df > 0, 0.5 * self.df), n)
        return self.loc + self.scale * _draws(self, half, rng, n)

    def logpdf(self, value: Values) -> Floats:
        z, half = (aligned(self, value) - self.loc) / self.scale, 0.5 * self.df
        constant = log_gamma(half + 0.5) - log_gamma(half) - 0.5 * log(np.pi * self.df)
        return joint(constant - log(self.scale) - (half + 0.5) * log1p(z * z / self.df), value)

    def log_peak(self) -> Floats:
        return self.logpdf(self.loc + 0 * (self.scale + self.df))


@helper
def _draws(law: StudentT, half: Floats, rng: Rng, n: int) -> Floats:
    if n == 1:
        return _by_numpy(2 * half.ravel(), rng).reshape(half.shape)
    return noise(law, rng, n) * np.sqrt(half / drawn(GAMMA, rng, half, half))


@kernel
def _by_numpy(df: Floats, rng: Rng) -> Floats:
    """On which the simulated records rest."""
    draws = np.empty(len(df))
    for i in range(len(df)):
        draws[i] = rng.standard_t(df[i]) if df[i] > 0 else np.nan
    return draws
