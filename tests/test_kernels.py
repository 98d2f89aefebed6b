import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import logsumexp

from smcstudy.kernels import draws, resampling
from smcstudy.kernels.exponential import exp, log
from smcstudy.kernels.gaussian import cholesky
from smcstudy.kernels.weights import dot, exponentiate
from tests.helpers import z_score

log_weights = arrays(float, st.integers(1, 40), elements=st.floats(-800, 800) | st.just(-np.inf))


def test_exp_matches_numpy():
    x = np.linspace(-700, 700, 100_003)
    np.testing.assert_allclose(exp(x), np.exp(x), rtol=1e-15)
    np.testing.assert_equal(
        exp(np.array([-np.inf, -1e9, 0, 1e9, np.inf, np.nan])), [0, 0, 1, np.inf, np.inf, np.nan]
    )


def test_draws_are_numpys_bit_for_bit():
    ours, theirs = draws.stream(1, "a"), draws.stream(1, "a")
    assert np.array_equal(draws._ziggurat(ours, 300_000), theirs.standard_normal(300_000))
    assert np.array_equal(draws._uniform(ours, 99), theirs.random(99))
    assert ours.random() == theirs.random()


def test_streams_differ_by_seed_purpose_and_label():
    keys = [
        (0, "a", 1, 2),
        (1, "a", 1, 2),
        (0, "b", 1, 2),
        (0, "a", 2, 1),
        (0, "a", 1),
        (0, "a", 1, 0),
    ]
    assert len({draws.stream(*key).random() for key in keys}) == len(keys)


@given(log_weights)
def test_weights_match_scipy(values):
    weights = exponentiate(values)
    assert weights.log_total == pytest.approx(logsumexp(values), rel=1e-13, abs=1e-13)
    if np.isfinite(weights.log_total):
        normalised = np.exp(values - logsumexp(values))
        assert weights.ess == pytest.approx(1 / (normalised @ normalised))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("rest", [0.0, -np.inf])
def test_an_invalid_weight_shows_in_the_total(bad, rest):
    assert np.isnan(exponentiate(np.array([rest] * 9 + [bad])).log_total)


@given(st.lists(st.floats(1e-299, 1e299) | st.floats(0.5, 2) | st.floats(), min_size=1))
def test_log_matches_numpys(values):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(log(np.array(values)), np.log(values), rtol=1e-15)


def test_a_zero_weight_silences_its_value():
    assert dot(np.array([0.0, 2.0]), np.array([np.nan, 3.0])) == 6


@given(
    log_weights.filter(lambda v: v.max() > -np.inf),
    st.integers(1, 60),
    st.sampled_from(resampling.SCHEMES),
    st.integers(0, 99),
)
def test_resamplers_keep_their_bounds(values, count, scheme, seed):
    weights = exponentiate(values)
    chosen = resampling.resample(
        resampling.SCHEMES.index(scheme),
        weights.relative,
        weights.total,
        count,
        draws.stream(seed, ""),
    )
    copies, expected = (
        np.bincount(chosen, minlength=len(values)),
        count * weights.relative / weights.total,
    )
    assert len(copies) == len(values) and not copies[expected == 0].any()
    assert len(chosen) == count or scheme == "residual_bernoulli"
    if scheme in ("systematic", "residual", "residual_bernoulli"):
        assert (copies >= np.floor(expected - 1e-9)).all()
    if scheme in ("systematic", "stratified", "residual_bernoulli"):
        assert (np.abs(copies - expected) < 1 + (scheme == "stratified") + 1e-9).all()


@pytest.mark.parametrize("scheme", range(len(resampling.SCHEMES)), ids=resampling.SCHEMES)
def test_resamplers_are_unbiased(scheme):
    weights, rng = np.array([0.03, 0.31, 0.11, 0.47, 0.08]), draws.stream(2, "")
    copies = [
        np.bincount(resampling.resample(scheme, weights, 1.0, 7, rng), minlength=5)
        for _ in range(20_000)
    ]
    assert np.abs(z_score(copies, 7 * weights)).max() < 4
    if scheme == resampling.MULTINOMIAL:
        assert np.abs(z_score((copies - 7 * weights) ** 2, 7 * weights * (1 - weights))).max() < 4


def test_cholesky_matches_lapack_and_takes_a_singular_matrix():
    root = np.random.default_rng(0).normal(size=(4, 4))
    np.testing.assert_allclose(cholesky(root @ root.T), np.linalg.cholesky(root @ root.T))
    singular = root[:, :2] @ root[:, :2].T
    np.testing.assert_allclose(cholesky(singular) @ cholesky(singular).T, singular, atol=1e-12)
