import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from scipy.special import logsumexp

from smcstudy.kernels import draws, resampling
from smcstudy.kernels.functions import log
from smcstudy.kernels.gaussian import cholesky
from smcstudy.kernels.lanes import COUNTERS, WARM_UP
from smcstudy.kernels.samplers import GAMMA
from smcstudy.kernels.weights import dot, exponentiate
from tests.helpers import z_score

log_weights = arrays(float, st.integers(1, 40), elements=st.floats(-800, 800) | st.just(-np.inf))


def numpys_words(rng, rounds):
    """What the lanes should give: NumPy's own SFC64, started as each lane is."""
    seed, lanes = rng.random(3).view(np.uint64), []
    for counter in COUNTERS:
        bits = np.random.SFC64()
        bits.state = bits.state | {"state": {"state": np.append(seed, counter)}}
        lanes.append(bits.random_raw(WARM_UP + rounds)[WARM_UP:])
    return np.transpose(lanes)


@given(st.integers(16, 2000), st.integers(0, 99))
def test_the_lanes_are_numpys_sfc64_and_the_normals_box_and_mullers(n, seed):
    ours, theirs = draws.stream(seed, ""), draws.stream(seed, "")
    assert np.array_equal(
        draws.uniform(ours, n), (numpys_words(theirs, 250) >> 12).ravel()[:n] / 2**52
    )
    words = numpys_words(theirs, 250)
    u = (words >> 12) / 2**52
    radius = np.sqrt(-2 * np.log(1 - u[::2])) * np.where(words[::2] & 1, -1, 1)
    angle = np.pi * (u[1::2] - 0.5)
    expected = np.hstack([radius * np.cos(angle), radius * np.sin(angle)]).ravel()[:n]
    np.testing.assert_allclose(draws.standard_normal(ours, n), expected, rtol=0, atol=1e-14)


def test_normal_draws_have_the_right_law_and_tails_and_no_dependence():
    rng = draws.stream(0, "")
    z = np.array([draws.standard_normal(rng, 32) for _ in range(30_000)])
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert (
        stats.binomtest(int((np.abs(z) > 3.5).sum()), z.size, 2 * stats.norm.sf(3.5)).pvalue > 1e-3
    )
    for values in z, z * z:
        with_next_call = np.corrcoef(np.hstack([values[::2], values[1::2]]).T)
        assert np.abs(with_next_call - np.eye(64)).max() < 4.8 / np.sqrt(15_000)


def test_a_reused_generator_gives_the_same_stream():
    used = draws.stream(1, "a")
    used.integers(9, dtype=np.uint32)
    assert draws.stream(2, "b", 3, reusing=used).bytes(99) == draws.stream(2, "b", 3).bytes(99)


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


def test_dot_matches_numpys_at_every_length():
    weights, values = np.random.default_rng(0).random((2, 70))
    for n in range(70):
        assert dot(weights[:n], values[:n]) == pytest.approx(weights[:n] @ values[:n], rel=1e-14)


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


@pytest.mark.parametrize("scheme", ["stratified", "residual_bernoulli", "multinomial", "residual"])
def test_a_resamplers_counts_have_the_covariance_of_independent_draws(scheme):
    """One uniform shared between strata or particles would leave the means right."""
    weights, n, rng = np.array([0.5, 1.3, 0.7, 1.5, 0.4, 1.6]), 6, draws.stream(0, "covariance")
    counts = np.array(
        [
            np.bincount(getattr(resampling, scheme)(weights, 6.0, n, rng), minlength=n)
            for _ in range(20_000)
        ]
    )
    edges, fractions = np.append(0, weights.cumsum()), weights % 1
    chances = {
        "stratified": np.diff(np.clip(edges - np.arange(n)[:, None], 0, 1), axis=1),
        "residual_bernoulli": np.diag(fractions),
        "multinomial": np.tile(weights / n, (n, 1)),
        "residual": np.tile(fractions / 3, (3, 1)),
    }[scheme]
    expected = np.diag(chances.sum(axis=0)) - chances.T @ chances
    centred = counts - weights
    assert (
        np.abs(
            z_score(
                np.einsum("ri,rj->rij", centred, centred) + 1e-9 * rng.random((20_000, 1, 1)),
                expected + 5e-10,
            )
        ).max()
        < 4.5
    )


@given(st.integers(1, 1500), st.integers(1, 1500), st.integers(0, 99))
def test_systematic_resampling_is_the_comb_written_out(size, count, seed):
    weights = np.random.default_rng(seed).exponential(size=size) ** 8
    points = (np.arange(1, count + 1) - draws.stream(seed, "").random()) / count
    expected = np.searchsorted(weights.cumsum() / weights.sum(), points)
    found = resampling.systematic(weights, weights.sum(), count, draws.stream(seed, ""))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("first", [50.0, np.nan, -1.0])
def test_the_comb_never_writes_past_its_end(first):
    with pytest.raises(ValueError, match="total"):
        resampling.systematic(np.array([first, 0.5, 0.5]), 1.0, 10, draws.stream(0, ""))


def test_reused_memory_is_aligned_and_never_that_of_a_living_array():
    kept, rng = [], draws.stream(0, "")
    for n in np.tile([1, 7, 8, 9, 1023, 1024, 8191, 8192, 9000], 3).tolist():
        weights = exponentiate(rng.normal(size=n))
        chosen = resampling.residual(weights.relative, weights.total, n, rng)
        kept += [(each, each.copy()) for each in (weights.relative, chosen)]
    assert all(np.array_equal(*pair) and pair[0].ctypes.data % 64 == 0 for pair in kept)


@pytest.mark.parametrize("shape", [0.0, -0.0])
def test_a_gamma_of_shape_zero_gives_zeros(shape):
    shapes = np.full(100, shape)
    assert not draws.drawn(GAMMA, draws.stream(0, ""), shapes, shapes).any()
