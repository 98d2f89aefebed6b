import math

import numpy as np
import pytest
from scipy.special import gammaln

from smcstudy.kernels import elementary

rng = np.random.default_rng(0)
EDGES = [
    0.0,
    5e-324,
    1e-310,
    1e-300,
    1e-17,
    0.5,
    1,
    2,
    math.pi,
    10,
    708.5,
    709.7,
    720,
    745.1,
    1e6,
    1e22,
    1e308,
    np.inf,
]
X = np.concatenate(
    [
        EDGES,
        10 ** rng.uniform(-8, 7, 20_000),
        rng.uniform(0, 12, 20_000),
        np.arange(999) * math.pi / 2,
    ]
)
X = np.concatenate([X, -X, [np.nan]])


@pytest.mark.parametrize("name", elementary.FUNCTIONS)
def test_a_vector_function_matches_the_c_library(name):
    x, y = X, rng.permutation(X)
    if is_binary := name in ("power", "arctan2"):
        edges = np.array([*EDGES, *np.negative(EDGES), np.nan])
        x, y = (
            np.append(v, grid) for v, grid in zip((x, y), np.meshgrid(edges, edges), strict=True)
        )
    if name == "log_gamma":
        x = y = x[~(x < 1e-300)]
    with np.errstate(all="ignore"):
        expected = getattr(np, name, gammaln)(*[x, y][: 1 + is_binary])
    found = elementary.evaluated(elementary.FUNCTIONS.index(name), x, y)
    # A power's error grows with its logarithm, and the others have zeros away from 0.
    rtol, atol = {
        "power": (3e-14, 0),
        "log_gamma": (1e-14, 1e-14),
        "sin": (1.5e-15, 1e-30),
        "cos": (1.5e-15, 1e-30),
    }.get(name, (1.5e-15, 1e-320))
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol)
