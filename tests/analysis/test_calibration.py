"""A small scripts/calibrate: intervals on real runs cover, and are not needlessly wide."""

import pytest

from scripts.calibration import FILTER, coverage_and_excess, trials


@pytest.mark.parametrize(
    "model", ["ar1", pytest.param("stochastic_volatility", marks=pytest.mark.thorough)]
)
def test_intervals_cover_on_real_runs(study, model):
    sizes = "data.length=40", "study.replicates=2000", "study.n_particles=[200,400,800,1600]"
    shares = []
    for figure, rows in trials(study(f"model={model}", *FILTER, *sizes).load(), 25, 80).items():
        covered, excess = coverage_and_excess(rows)
        shares.append(covered)
        # 95%, less three binomial standard errors of these 80 studies.
        assert covered >= 0.875 and excess <= 3, (figure, covered, excess)
    assert sum(shares) / len(shares) >= 0.95
