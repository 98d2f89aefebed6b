"""Cholera in Dhaka, as in King, Ionides, Pascual and Bouma, "Inapparent infections and cholera
dynamics". Time is in years. The inputs are trend, pop, dpopdt, and the seasonal basis seas_1 to 6.
"""

from typing import NamedTuple

import numpy as np

from smcstudy import Fixed, Fraction, Normal, Positive

FLOOR = 1e-18


class Deaths(NamedTuple):
    """A normal law whose density has a floor, and is at the floor for a state that has erred."""

    law: Normal
    has_erred: np.ndarray

    def sample(self, rng, n):
        return self.law.sample(rng, n)

    def logpdf(self, y):
        log_density = np.where(self.has_erred, -np.inf, self.law.logpdf(y))
        return np.logaddexp(log_density, np.log(FLOOR))


class Cholera(NamedTuple):
    gamma: Positive = 20.8  # recovery
    epsilon: Positive = 19.1  # loss of immunity after a severe infection
    rho: float = 0.0  # and after a mild one
    m: Positive = 0.06  # death from cholera
    delta: Positive = 0.02  # and from other causes
    severe: Fraction = 1.0
    alpha: Positive = 1.0
    trend: float = -0.00498
    log_beta: np.ndarray = np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
    log_omega: np.ndarray = np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
    sigma: Positive = 3.13
    tau: Positive = 0.23
    shares: np.ndarray = np.array([0.621, 0.378, 0.0, 0.000843, 0.000972, 1.16e-7])

    states = ("S", "I", "Y", "R1", "R2", "R3", "deaths", "errors")
    accumulators = ("deaths",)
    max_step = 1 / 240

    def initial(self, u):
        people = u.pop * self.shares / self.shares.sum()
        return Fixed(np.append(people, np.zeros(2)).reshape(-1, 1))

    def advance(self, t, x, u, rng):
        S, I, Y, R1, R2, R3, deaths, errors = x
        season = np.array([u.seas_1, u.seas_2, u.seas_3, u.seas_4, u.seas_5, u.seas_6])
        noise = Normal(0.0, self.sigma / np.sqrt(u.dt)).sample(rng, len(S))
        beta = np.exp(self.trend * u.trend + season @ self.log_beta) + noise
        infections = (np.exp(season @ self.log_omega) + beta * (I / u.pop) ** self.alpha) * S
        births, waning = u.dpopdt + self.delta * u.pop, 3 * self.epsilon
        S, I, Y, R1, R2, R3, deaths = (
            S + (births - infections - self.delta * S + waning * R3 + self.rho * Y) * u.dt,
            I + (self.severe * infections - (self.m + self.delta + self.gamma) * I) * u.dt,
            Y + ((1 - self.severe) * infections - (self.delta + self.rho) * Y) * u.dt,
            R1 + (self.gamma * I - (waning + self.delta) * R1) * u.dt,
            R2 + (waning * R1 - (waning + self.delta) * R2) * u.dt,
            R3 + (waning * R2 - (waning + self.delta) * R3) * u.dt,
            deaths + self.m * I * u.dt,
        )
        moved = np.stack((S, I, Y, R1, R2, R3, deaths, errors))
        moved[7] += (moved < 0).sum(axis=0) > 0
        return np.maximum(moved, 0.0)

    def observation(self, t, x):
        return Deaths(Normal(x[6], self.tau * x[6] + FLOOR), x[7] > 0)
