"""Measles in a city of three million: weekly reports, daily steps, births and school terms."""

from typing import NamedTuple

import numpy as np

from smcstudy import EulerMultinomial, Fixed, Gamma, NegativeBinomial, Poisson


class Measles(NamedTuple):
    """Rates are for a week."""

    beta: float = 28.0
    amplitude: float = 0.15
    sigma: float = 0.9
    gamma: float = 1.4
    death_rate: float = 0.0004
    births: float = 1200.0
    imports: float = 3.0
    noise: float = 0.01
    reporting: float = 0.5
    population: float = 3e6

    states = ("S", "E", "I", "cases")
    accumulators = ("cases",)
    max_step = 1 / 7

    def initial(self):
        return Fixed((150_000.0, 1300.0, 850.0, 0.0))

    def advance(self, t, x, u, rng):
        s, e, i, cases = x
        n, week = len(s), u.time % 52
        is_holiday = (week < 1) | ((week > 14) & (week < 16)) | ((week > 28) & (week < 36))
        season = np.where(is_holiday, 1 - 3 * self.amplitude, 1 + 0.8 * self.amplitude)
        weather = Gamma(u.dt / self.noise, self.noise).sample(rng, n) / u.dt
        force = self.beta * season * weather * (i + self.imports) / self.population
        born = Poisson(self.births * u.dt).sample(rng, n)
        from_s = EulerMultinomial(s, (force, self.death_rate), u.dt).sample(rng, n)
        from_e = EulerMultinomial(e, (self.sigma, self.death_rate), u.dt).sample(rng, n)
        from_i = EulerMultinomial(i, (self.gamma, self.death_rate), u.dt).sample(rng, n)
        return (
            s + born - from_s[0] - from_s[1],
            e + from_s[0] - from_e[0] - from_e[1],
            i + from_e[0] - from_i[0] - from_i[1],
            cases + from_i[0],
        )

    def observation(self, t, x):
        return NegativeBinomial(self.reporting * x[3] + 1e-6, 30.0)
