"""Stochastic volatility, with the priors of Kim, Shephard and Chib, "Stochastic volatility:
likelihood inference and comparison with ARCH models".
"""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from smcstudy import Beta, Gamma, LogNormal, Normal, Positive


class Persistence:
    """(phi + 1) / 2 has a beta law. A prior needs `logpdf` alone, and that up to a constant."""

    def logpdf(self, phi):
        return Beta(20.0, 1.5).logpdf((phi + 1) / 2)


class Noise:
    """sigma^2 has an inverse gamma law."""

    def logpdf(self, sigma):
        return Gamma(2.5, 1 / 0.025).logpdf(sigma**-2) - 3 * np.log(sigma)


class Volatility(NamedTuple):
    phi: Annotated[float, Field(gt=-1, lt=1)] = 0.95
    sigma: Positive = 0.2
    beta: Positive = 1.0

    def initial(self):
        return Normal(0.0, self.sigma / np.sqrt(1 - self.phi**2))

    def transition(self, t, x):
        return Normal(self.phi * x, self.sigma)

    def observation(self, t, x):
        return Normal(0.0, self.beta * np.exp(x / 2))

    def prior(self):
        return {"phi": Persistence(), "sigma": Noise(), "beta": LogNormal(0.0, np.sqrt(10) / 2)}
