"""The normal laws."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import helper, traceable, with_methods
from smcstudy.distributions.shapes import aligned, columns, joint, noise, valid_where
from smcstudy.kernels import gaussian
from smcstudy.kernels.clouds import as_floats, as_rows
from smcstudy.kernels.functions import choose, exp, log


@with_methods
class Normal(NamedTuple):
    """The normal law.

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
        return self.mean + self.sd * noise(self, rng, n)

    def logpdf(self, value: Values) -> Floats:
        x, precision = aligned(self, value), np.divide(1.0, self.sd)
        constant = log(precision) - gaussian.LOG_SQRT_2PI
        return joint(constant - 0.5 * np.square((x - self.mean) * precision), value)

    def log_peak(self) -> Floats:
        return self.logpdf(self.mean + 0 * self.sd)

    def _gaussian_form(self, x: Floats) -> tuple[Floats, Floats]:
        zeros, n = np.zeros(x.shape), x.shape[-1]
        return as_rows(zeros + self.mean, n), gaussian.shared_factor(as_rows(zeros + self.sd, n))


@with_methods
class MultivariateNormal(NamedTuple):
    """The normal law of a vector with correlated components.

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
        return correlated_draws(columns(self.mean), as_floats(self.cov), n, rng)

    def logpdf(self, value: Floats) -> Floats:
        return log_density(columns(value), columns(self.mean), as_floats(self.cov))

    def log_peak(self) -> Floats:
        origin = np.zeros((len(self.cov), 1))
        return gaussian.log_density(origin, origin, as_floats(self.cov))

    def _gaussian_form(self, x: Floats) -> tuple[Floats, Floats]:
        return np.zeros(x.shape) + columns(self.mean), gaussian.cholesky(as_floats(self.cov))


@helper
@traceable
def correlated_draws(mean: Floats, cov: Floats, n: int, rng: Rng) -> Floats:
    return gaussian.correlated_draws(mean, cov, n, rng)


@helper
@traceable
def log_density(value: Floats, mean: Floats, cov: Floats) -> Floats:
    return gaussian.log_density(value, mean, cov)


@with_methods
class LogNormal(NamedTuple):
    """The law of exp(Z), where Z is normal.

    Parameters
    ----------
    log_mean, log_sd
        The mean and the standard deviation of Z.

    Examples
    --------
    >>> print(f"{LogNormal(0.0, 1.0).logpdf(2.0):.4f}")
    -1.8523
    """

    log_mean: Values
    log_sd: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        return exp(valid_where(self.log_sd >= 0, self.log_mean) + self.log_sd * noise(self, rng, n))

    def logpdf(self, value: Values) -> Floats:
        x = aligned(self, value)
        z = log(choose(x > 0, x, 1.0))
        terms = -0.5 * np.square((z - self.log_mean) / self.log_sd) - z - log(self.log_sd)
        return joint(terms + choose(x > 0, -gaussian.LOG_SQRT_2PI, -np.inf), value)

    def log_peak(self) -> Floats:
        return self.logpdf(exp(self.log_mean - self.log_sd * self.log_sd))
