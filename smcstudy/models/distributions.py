"""The distributions that models are written with.

A parameter is a number, or an array with one value for each particle. If one has shape (d, n) or
(d, 1), the law is of a vector with d independent components.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.kernels import gaussian
from smcstudy.kernels.clouds import as_floats, as_rows
from smcstudy.kernels.draws import standard_normal
from smcstudy.kernels.jit import compiles_as, helper, kernel, with_methods


@with_methods
class Normal(NamedTuple):
    """Normal(mean, standard deviation)."""

    mean: Values
    sd: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        shape, size = _cloud_shape(self, n)
        return self.mean + self.sd * standard_normal(rng, size).reshape(shape)

    def logpdf(self, value: Values) -> Floats:
        x, precision = _aligned(self, value), np.divide(1.0, self.sd)
        constant = np.log(precision) - gaussian.LOG_SQRT_2PI
        return _joint(constant - 0.5 * np.square((x - self.mean) * precision), value)

    def log_peak(self) -> Floats:
        return self.logpdf(self.mean + 0 * self.sd)

    def _gaussian_form(self, x: Floats) -> tuple[Floats, Floats]:
        zeros, n = np.zeros(x.shape), x.shape[-1]
        return as_rows(zeros + self.mean, n), gaussian.shared_factor(as_rows(zeros + self.sd, n))


@with_methods
class MultivariateNormal(NamedTuple):
    """A mean of shape (d,) or (d, n), and one covariance matrix, which may be singular."""

    mean: Floats
    cov: Floats

    def sample(self, rng: Rng, n: int) -> Floats:
        return gaussian.correlated_draws(_columns(self.mean), as_floats(self.cov), n, rng)

    def logpdf(self, value: Floats) -> Floats:
        return gaussian.log_density(_columns(value), _columns(self.mean), as_floats(self.cov))

    def log_peak(self) -> Floats:
        origin = np.zeros((len(self.cov), 1))
        return gaussian.log_density(origin, origin, as_floats(self.cov))

    def _gaussian_form(self, x: Floats) -> tuple[Floats, Floats]:
        return np.zeros(x.shape) + _columns(self.mean), gaussian.cholesky(as_floats(self.cov))


@with_methods
class StudentT(NamedTuple):
    """loc + scale * T, where T has `df` degrees of freedom."""

    df: Values
    loc: Values
    scale: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        df = _spread(self, self.df, n)
        return self.loc + self.scale * _student_draws(df.ravel(), rng).reshape(df.shape)

    def logpdf(self, value: Values) -> Floats:
        z = (_aligned(self, value) - self.loc) / self.scale
        constant = _student_constant(1.0 * self.df) - np.log(self.scale)
        return _joint(constant - 0.5 * (self.df + 1) * np.log1p(z * z / self.df), value)

    def log_peak(self) -> Floats:
        return self.logpdf(self.loc + 0 * (self.scale + self.df))


@with_methods
class Laplace(NamedTuple):
    """The density exp(-|x - loc| / scale) / (2 scale)."""

    loc: Values
    scale: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        return self.loc + self.scale * rng.laplace(0.0, 1.0, _cloud_shape(self, n)[0])

    def logpdf(self, value: Values) -> Floats:
        distance = np.abs(_aligned(self, value) - self.loc)
        return _joint(-distance / self.scale - np.log(2.0 * self.scale), value)

    def log_peak(self) -> Floats:
        return self.logpdf(self.loc + 0 * self.scale)


@with_methods
class Poisson(NamedTuple):
    """Counts with mean `rate`."""

    rate: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        rate = _spread(self, self.rate, n)
        return _poisson_draws(rate.ravel(), rng).reshape(rate.shape)

    def logpdf(self, value: Values) -> Floats:
        k = _aligned(self, value)
        return _joint(_log_power(self.rate, k) - self.rate - _log_factorial(k), value)

    def log_peak(self) -> float:
        return 0.0


@with_methods
class Binomial(NamedTuple):
    """The successes in a number of `trials`, each with probability `p`."""

    trials: Values
    p: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        trials, p = _spread(self, self.trials, n), _spread(self, self.p, n)
        return _binomial_draws(trials.ravel(), p.ravel(), rng).reshape(p.shape)

    def logpdf(self, value: Values) -> Floats:
        k = _aligned(self, value)
        rest = self.trials - k
        ways = _log_factorial(self.trials) - _log_factorial(k) - _log_factorial(rest)
        return _joint(ways + _log_power(self.p, k) + _log_power(1.0 - self.p, rest), value)

    def log_peak(self) -> float:
        return 0.0


@numba.vectorize
def _student_constant(df: float) -> float:
    if df <= 0:
        return np.nan
    return math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - 0.5 * math.log(df * math.pi)


@numba.vectorize
def _log_factorial(k: float) -> float:
    """Infinite unless k is a count, which gives every other value probability zero."""
    return math.lgamma(k + 1.0) if k >= 0 and k == np.floor(k) else np.inf


@numba.vectorize
def _log_power(base: float, k: float) -> float:
    return 0.0 if k <= 0 and base >= 0 else k * np.log(base)


@kernel
def _student_draws(df: Floats, rng: Rng) -> Floats:
    draws = np.empty(len(df))
    for i in range(len(df)):
        draws[i] = rng.standard_t(df[i]) if df[i] > 0 else np.nan
    return draws


@kernel
def _poisson_draws(rate: Floats, rng: Rng) -> Floats:
    draws = np.empty(len(rate))
    for i in range(len(rate)):
        draws[i] = rng.poisson(rate[i]) if 0 <= rate[i] < 1e18 else np.nan
    return draws


@kernel
def _binomial_draws(trials: Floats, p: Floats, rng: Rng) -> Floats:
    draws = np.empty(len(p))
    for i in range(len(p)):
        valid = 0 <= p[i] <= 1 and trials[i] >= 0 and trials[i] == np.floor(trials[i])
        draws[i] = rng.binomial(int(trials[i]), p[i]) if valid else np.nan
    return draws


@helper
def _columns(values: Floats) -> Floats:
    return as_floats(values).reshape(len(values), -1)


@helper
def _spread(law: Any, parameter: Values, n: int) -> Floats:
    return np.zeros(_cloud_shape(law, n)[0]) + parameter


def _vector_field(law: Any) -> int | None:
    """Which parameter is a matrix, of a law or of its numba type."""
    return next((i for i, field in enumerate(law) if getattr(field, "ndim", 0) == 2), None)


def _cloud_shape(law: Any, n: int) -> tuple[Any, int]:
    field = _vector_field(law)
    return ((n,), n) if field is None else ((len(law[field]), n), len(law[field]) * n)


@compiles_as(_cloud_shape)
def _compiled_cloud_shape(law: Any, n: Any) -> Any:
    field = _vector_field(law)
    if field is None:
        return lambda law, n: ((n,), n)
    return lambda law, n: ((len(law[field]), n), len(law[field]) * n)


def _aligned(law: Any, value: Values) -> Values:
    """Stand a vector law's value upright, so that it broadcasts over the particles."""
    return value if _vector_field(law) is None else _columns(value)


@compiles_as(_aligned)
def _compiled_aligned(law: Any, value: Any) -> Any:
    if _vector_field(law) is None:
        return lambda law, value: value
    return lambda law, value: _columns(value)


def _joint(terms: Values, value: Values) -> Floats:
    """Add up the components' log densities, leaving out the missing ones."""
    return _sum_seen(as_floats(terms), _columns(value)) if np.ndim(terms) == 2 else terms


@compiles_as(_joint)
def _compiled_joint(terms: Any, value: Any) -> Any:
    if isinstance(terms, types.Array) and terms.ndim == 2:
        return lambda terms, value: _sum_seen(as_floats(terms), _columns(value))
    return lambda terms, value: terms


@kernel
def _sum_seen(terms: Floats, value: Floats) -> Floats:
    total = np.zeros(terms.shape[1])
    for k in range(len(terms)):
        if value.shape[1] > 1 or not np.isnan(value[k, 0]):
            for i in range(len(total)):
                total[i] += terms[k, i]
    return total
