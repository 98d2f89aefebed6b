"""Ordinary models that are awkward to fit."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from smcstudy import (
    Categorical,
    Fixed,
    Fraction,
    MultivariateNormal,
    Normal,
    Positive,
    Uniform,
)


def record(length, phi, q, r, seed, drift=0.0):
    rng, ys = np.random.default_rng(seed), []
    x = rng.normal()
    for _ in range(length):
        x = phi * x + drift + q**0.5 * rng.normal()
        ys.append(x + r**0.5 * rng.normal())
    return np.array(ys)


class Hierarchy(NamedTuple):
    level: float = 0.0
    centre: float = 0.0

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(0.6 * x + self.level, 0.5)

    def observation(self, t, x):
        return Normal(x, 0.5)

    def prior(self):
        return {"centre": Normal(0.0, 2.0), "level": Normal(self.centre, 0.1)}


class BoundedArray(NamedTuple):
    b: Annotated[np.ndarray, Field(gt=0)] = np.array([0.5, 0.5])

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(self.b[0] * x, 1.0)

    def observation(self, t, x):
        return Normal(x + self.b[1], 1.0)

    def prior(self):
        return {"b": Normal(0.0, 1.0)}


class RealSd(NamedTuple):
    sd: float = 0.5

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(0.4 * x, self.sd)

    def observation(self, t, x):
        return Normal(x, 0.5)

    def prior(self):
        return {"sd": Normal(0.0, 1.0)}


class NarrowPrior(NamedTuple):
    rate: float = 2e-4

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(self.rate * x, 0.5)

    def observation(self, t, x):
        return Normal(x, 0.5)

    def prior(self):
        return {"rate": Uniform(1e-4, 3e-4)}


class Noise(NamedTuple):
    cov: np.ndarray = 1.5 * np.eye(2)

    def initial(self):
        return Fixed((0.0, 0.0))

    def transition(self, t, x):
        return Normal(0 * x, 1e-6)

    def observation(self, t, x):
        return MultivariateNormal(x, self.cov)


class SmallDrift(NamedTuple):
    drift: float = 0.005
    q: Positive = 1e-4
    r: Positive = 0.01

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(x + self.drift, np.sqrt(self.q))

    def observation(self, t, x):
        return Normal(x, np.sqrt(self.r))


class Ordered(NamedTuple):
    q: Positive = 0.3
    r: Positive = 0.8

    def check(self):
        if self.q >= self.r:
            raise ValueError("q must be under r")

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, t, x):
        return Normal(0.9 * x, self.q)

    def observation(self, t, x):
        return Normal(x, self.r)


class Width(NamedTuple):
    width: Positive = 1.0

    def initial(self):
        return Fixed(0.0)

    def transition(self, t, x):
        return Normal(0 * x, 0.01)

    def observation(self, t, x):
        return Uniform(x - self.width, x + self.width)


class TwoRegimes(NamedTuple):
    p: Fraction = 0.9
    q: Fraction = 0.75
    means: np.ndarray = np.array([1.0, -1.0])

    def initial(self):
        return Categorical((0.5, 0.5))

    def transition(self, t, x):
        return Categorical(np.array([[self.p, 1 - self.p], [1 - self.q, self.q]])[x])

    def observation(self, t, x):
        return Normal(self.means[x], 0.7)


def normal(size, seed=1):
    return np.random.default_rng(seed).normal(size=size)


# name: the model, its record, the keys, and what is right
CASES = {
    "hierarchy": (
        Hierarchy(),
        2.5 + 0.7 * normal(25),
        "study=pmmh study.estimate=[level,centre]",
        "posterior means 0.999 and 0.996",
    ),
    "bounded_array": (
        BoundedArray(),
        record(25, 0.6, 1, 1, 1),
        "study=pmmh study.estimate=[b]",
        "no draw under 0, and a mean of 0.280 for b[1]",
    ),
    "real_sd": (
        RealSd(),
        0.5 * normal(25),
        "study=pmmh study.estimate=sd",
        "no draw under 0, a mean of 0.114, and advice to declare the field Positive",
    ),
    "narrow_prior": (
        NarrowPrior(),
        np.zeros(10),
        "study=pmmh study.estimate=rate",
        "a mean of 2e-4",
    ),
    "covariance": (
        Noise(),
        np.random.default_rng(2).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 60),
        "study=mle study.estimate=cov",
        "advice to declare it a Covariance, and then 0.602 in both corners",
    ),
    "small_drift": (
        SmallDrift(),
        0.1 * record(200, 1, 0.01, 1, 4, drift=0.05),
        "study=mle study.estimate=[drift,r] study.profile=q study.profile_range=[1e-5,3e-3]",
        "q from 4.0e-5 to 3.7e-4, and a maximum of 153.75",
    ),
    "far_start": (
        "ar1",
        record(200, 0.8, 1, 1, 1),
        "study=mle study.estimate=[state_var,obs_var] model.phi=0.8 model.obs_var=1e-4",
        "a maximum of -343.14",
    ),
    "constraint": (
        Ordered(),
        3 * np.sin(np.arange(60) / 3),
        "study=mle study.estimate=[q,r]",
        "a maximum on the edge q = r, and a word that it is there",
    ),
    "impossible_row": (
        Width(),
        np.where(np.arange(40) == 17, 6.0, 0.2),
        "study=mle study.estimate=width",
        "a width of 6, or a message that names time 18",
    ),
    "regimes": (
        TwoRegimes(),
        np.repeat([1.0, -1, 1, -1], [20, 5, 15, 10]) + 0.7 * normal(50, 0),
        "study=mle study.estimate=[p,q,means]",
        "the maximum of the forward algorithm's likelihood",
    ),
}
