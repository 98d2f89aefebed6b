"""The normal laws."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import with_methods
from smcstudy.distributions.shapes import aligned, cloud_shape, columns, joint
from smcstudy.kernels import gaussian
from smcstudy.kernels.clouds import as_floats, as_rows
from smcstudy.kernels.draws import standard_normal


@with_methods
class Normal(NamedTuple):
    """The normal law.

    `sample(rng, n)` gives a cloud of draws, and `logpdf(value)` a log density for each particle.

    Parameters
    ----------
    mean, sd
        The mean and the standard deviation, which is not the variance.

    Examples
    --------
    >>> print(f"{Normal(0.0, 2.0).logpdf(1.0):.4f}")
    -1.7371
    """

    mean: Values
    sd: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        shape, size = cloud_shape(self, n)
        return self.mean + self.sd * standard_normal(rng, size).reshape(shape)

    def logpdf(self, value: Values) -> Floats:
        x, precision = aligned(self, value), np.divide(1.0, self.sd)
        constant = np.log(precision) - gaussian.LOG_SQRT_2PI
        return joint(constant - 0.5 * np.square((x - self.mean) * precision), value)

    def log_peak(self) -> Floats:
        return self.logpdf(self.mean + 0 * self.sd)

    def _gaussian_form(self, x: Floats) -> tuple[Floats, Floats]:
        zeros, n = np.zeros(x.shape), x.shape[-1]
        return as_rows(zeros + self.mean, n), gaussian.shared_factor(as_rows(zeros + self.sd, n))


@with_methods
class MultivariateNormal(NamedTuple):
    """The normal law of a vector with correlated components.

    `sample(rng, n)` gives a cloud of draws, and `logpdf(value)` a log density for each particle.

    Parameters
    ----------
    mean
        Of shape (d,), or (d, n) for one mean a particle.
    cov
        One covariance matrix, which may be singular.

    Examples
    --------
    >>> print(f"{MultivariateNormal(np.zeros(2), np.eye(2)).logpdf(np.ones(2))[0]:.4f}")
    -2.8379
    """

    mean: Floats
    cov: Floats

    def sample(self, rng: Rng, n: int) -> Floats:
        return gaussian.correlated_draws(columns(self.mean), as_floats(self.cov), n, rng)

    def logpdf(self, value: Floats) -> Floats:
        return gaussian.log_density(columns(value), columns(self.mean), as_floats(self.cov))

    def log_peak(self) -> Floats:
        origin = np.zeros((len(self.cov), 1))
        return gaussian.log_density(origin, origin, as_floats(self.cov))

    def _gaussian_form(self, x: Floats) -> tuple[Floats, Floats]:
        return np.zeros(x.shape) + columns(self.mean), gaussian.cholesky(as_floats(self.cov))
