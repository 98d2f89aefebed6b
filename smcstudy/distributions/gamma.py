"""The gamma law, and the beta law that two of them make."""

from typing import NamedTuple

import numpy as np

from smcstudy.arrays import Floats, Rng, Values
from smcstudy.compiler.jit import with_methods
from smcstudy.distributions.shapes import aligned, draws_of, joint, times_log, valid_where
from smcstudy.kernels.functions import choose, exp, log, log1p, log_gamma
from smcstudy.kernels.samplers import GAMMA, UNIFORM


@with_methods
class Gamma(NamedTuple):
    """The gamma law, with mean shape * scale.

    Parameters
    ----------
    shape, scale
        The scale is 1 / rate. A shape of 0 gives draws of 0.

    Examples
    --------
    >>> print(f"{Gamma(2.0, 3.0).logpdf(1.0):.4f}")
    -2.5306
    """

    shape: Values
    scale: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        return valid_where(self.scale >= 0, self.scale) * draws_of(GAMMA, self, self.shape, rng, n)

    def logpdf(self, value: Values) -> Floats:
        x, shape = aligned(self, value), valid_where(self.shape > 0, self.shape)
        terms = times_log(shape - 1, log(np.abs(x))) - x / self.scale
        constant = log_gamma(shape) + shape * log(self.scale)
        return joint(choose(x < 0, -np.inf, terms) - constant, value)


@with_methods
class Beta(NamedTuple):
    """The beta law on (0, 1), with mean a / (a + b).

    Parameters
    ----------
    a, b
        Both are positive.

    Examples
    --------
    >>> print(f"{Beta(2.0, 3.0).logpdf(0.5):.4f}")
    0.4055
    """

    a: Values
    b: Values

    def sample(self, rng: Rng, n: int) -> Floats:
        # As logarithms, since gamma draws of a small shape underflow.
        return 1 / (1 + exp(-self._log_gammas(self.a, rng, n) + self._log_gammas(self.b, rng, n)))

    def _log_gammas(self, shape: Values, rng: Rng, n: int) -> Floats:
        raised = draws_of(GAMMA, self, valid_where(shape > 0, shape) + 1, rng, n)
        return log(raised) + log1p(-draws_of(UNIFORM, self, 0.0, rng, n)) / shape

    def logpdf(self, value: Values) -> Floats:
        x, a, b = (
            aligned(self, value),
            valid_where(self.a > 0, self.a),
            valid_where(self.b > 0, self.b),
        )
        terms = times_log(a - 1, log(x)) + times_log(b - 1, log1p(-x))
        constant = log_gamma(a + b) - log_gamma(a) - log_gamma(b)
        return joint(choose((x < 0) | (x > 1), -np.inf, terms) + constant, value)
