"""Chi-squared tests of the samplers of counts, in cells that reach far into each tail."""

import sys

import numpy as np
from scipy import special, stats

from smcstudy.kernels.draws import drawn, stream
from smcstudy.kernels.samplers import BINOMIAL, POISSON
from smcstudy.modelling.generators import in_bulk

BINOMIALS = [(30, 0.3), (79, 0.5), (80, 0.5), (450, 0.9), (1e6, 4.1e-5), (1e6, 0.02), (1e13, 0.4)]
POISSONS = [3.0, 39.9, 40.0, 171.4, 1e9]
AT_ONCE = 100_000


def chance_of_such_a_misfit(law, a, b, draws):
    exact = stats.binom(int(a), b) if law == BINOMIAL else stats.poisson(a)
    if law == POISSON and a > 1e5:
        # SciPy's Poisson is inexact past 4.5 sds of so large a mean, and its binomial is not.
        exact = stats.binom(int(1e6 * a), 1e-6)
    reach = -special.ndtri(20 / draws)
    edges = np.unique(exact.ppf(special.ndtr(np.linspace(-reach, reach, 150))))
    edges = edges[exact.sf(edges) * draws > 5]
    rng, counts = in_bulk(stream(0, "samplers"), AT_ONCE), np.zeros(len(edges) + 1)
    given = np.full(AT_ONCE, float(a)), np.full(AT_ONCE, float(b))
    for _ in range(draws // AT_ONCE):
        found = np.sort(drawn(law, rng, *given))
        counts += np.diff([0, *np.searchsorted(found, edges, "right"), AT_ONCE])
    return stats.chisquare(counts, draws * np.diff([0, *exact.cdf(edges), 1])).pvalue


def every_chance(draws):
    for size, p in BINOMIALS:
        yield f"Binomial({size:g}, {p:g})", chance_of_such_a_misfit(BINOMIAL, size, p, draws)
    for mean in POISSONS:
        yield f"Poisson({mean:g})", chance_of_such_a_misfit(POISSON, mean, 0, draws)


if __name__ == "__main__":
    least = 1.0
    for name, chance in every_chance(10**8):
        print(f"{name}: p = {chance:.3f}", flush=True)
        least = min(least, chance)
    sys.exit(int(not least > 1e-4))
