import numpy as np
import pytest
import xarray as xr

from smcstudy.analysis.em_theory import Prediction
from smcstudy.analysis.estimates import Estimates

SIZES = np.maximum(np.floor(0.01 * np.arange(1, 321) ** 1.6), 1)


def runs_of_em(seed, noise_power=0.5, bias=0.0, replicates=200):
    """EM's linear recursion, for a regression whose slowest mode takes 41 blocks."""
    complete, observed = np.diag([1.36, 1 / 9]), np.array([[1.36, 1], [1, 1]]) / 10
    decay = np.eye(2) - np.linalg.solve(complete, observed)
    root = np.linalg.solve(complete, np.linalg.cholesky(observed))
    rng, error = np.random.default_rng(seed), np.zeros((replicates, 2))
    theta = np.empty((replicates, len(SIZES), 2))
    for n, size in enumerate(SIZES):
        error = error @ decay.T + rng.normal(size=error.shape) @ root.T / size**noise_power
        theta[:, n] = error + bias * SIZES[: n + 1].sum() ** -0.25
    weights = SIZES * (np.arange(len(SIZES)) >= 15)
    averaged = np.cumsum(theta * weights[:, None], axis=1) / weights.cumsum().clip(1)[:, None]
    dims = "replicate", "block", "parameter"
    return xr.Dataset(
        {
            "theta": (dims, theta),
            "theta_averaged": (dims, averaged),
            "theta_true": ("parameter", [0.0, 0.0]),
            "status": ("replicate", np.ones(replicates, np.int8)),
            "block_size": ("block", SIZES),
            "n_averaged": ("block", weights.cumsum()),
        }
    )


def verdicts(study):
    plain, averaged = Estimates(study, "plain"), Estimates(study, "averaged")
    prediction = Prediction(plain, averaged)
    return [prediction.judge(averaged, "averaged", k).verdict for k in (0, 1)], prediction.memory


def test_a_true_theorem_is_borne_out_though_one_mode_is_slow():
    found, memories = zip(*(verdicts(runs_of_em(seed)) for seed in range(10)), strict=True)
    assert (
        not any("slower" in each for each in found)
        and np.ravel(found).tolist().count("consistent") >= 16
    )
    assert np.mean(memories) == pytest.approx(41, rel=0.1)


@pytest.mark.parametrize("fault", [{"noise_power": 0.25}, {"bias": 3.0}])
def test_an_error_that_falls_as_a_fourth_root_is_denied(fault):
    assert sum("slower" in verdicts(runs_of_em(seed, **fault))[0] for seed in range(10)) >= 9


def test_the_averages_curve_leaves_out_a_bias_that_only_the_plain_estimate_has():
    study = runs_of_em(0)
    study["theta"] = study.theta + 3 / study.block_size
    plain, averaged = Estimates(study, "plain"), Estimates(study, "averaged")
    for k in (0, 1):
        ratio = Prediction(plain, averaged).judge(averaged, "averaged", k).final_ratio
        assert abs(ratio.value - 1) < ratio.high - ratio.low < 0.3


def test_a_slow_bias_of_the_average_alone_is_not_explained_away():
    study = runs_of_em(0)
    study["theta_averaged"] = study.theta_averaged + 3 * study.n_averaged.clip(1) ** -0.25
    assert verdicts(study)[0] == ["slower", "slower"]
