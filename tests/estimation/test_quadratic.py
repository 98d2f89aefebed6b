import numpy as np
import pytest

from smcstudy.fitting.quadratic import Ellipsoid, best_step, fit_quadratic, unskewed


def test_the_top_of_a_lopsided_peak_is_found():
    def lopsided(z):
        return -z @ z + 0.2 * z[0] ** 3

    rng, circle = np.random.default_rng(0), Ellipsoid(np.zeros(2), np.eye(2))
    fitted = fit_quadratic(lopsided, circle, 400, True, rng)
    # On the unit circle, x³ has the part 3x/4.
    assert best_step(fitted, 3.0) == pytest.approx([0.075, 0], abs=0.015)
    mended = unskewed(fitted, lopsided, circle, 4000, rng)
    assert best_step(mended, 3.0) == pytest.approx([0, 0], abs=0.015)
