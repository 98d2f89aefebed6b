import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smcstudy.kernels.gauss_transform import expanded_means, fast_means
from smcstudy.kernels.pair_sums import direct_means


def literal(sources, log_weights, columns, targets):
    means = np.empty((len(columns), targets.shape[1]))
    for i, target in enumerate(targets.T):
        logs = [
            w - math.dist(target, source) ** 2 / 2
            for w, source in zip(log_weights, sources.T, strict=True)
        ]
        kernel = np.exp(np.array(logs) - max(logs))
        for c, column in enumerate(columns):
            means[c, i] = math.fsum(kernel * column) / math.fsum(kernel)
    return means


def problem(seed, d, n, m, c, width=1.0, unevenness=1.0):
    rng = np.random.default_rng(seed)
    log_weights = -unevenness * rng.exponential(size=n)
    sources, targets = width * rng.normal(size=(d, n)), width * rng.normal(size=(d, m))
    return sources, log_weights - log_weights.max(), rng.lognormal(size=(c, n)), targets


@given(
    st.integers(0, 99),
    st.integers(1, 3),
    st.integers(1, 600),
    st.integers(1, 19),
    st.integers(1, 13),
    st.sampled_from([0.1, 1, 12]),
)
def test_direct_sums_match_a_double_loop(seed, d, n, m, c, width):
    arguments = problem(seed, d, n, m, c, width)
    np.testing.assert_allclose(direct_means(*arguments), literal(*arguments), rtol=1e-12)


def test_a_target_so_far_out_that_every_term_underflows():
    arguments = problem(1, 1, 300, 9, 2)
    arguments[3][0, [2, 8]] = 60.0, -45.0
    np.testing.assert_allclose(direct_means(*arguments), literal(*arguments), rtol=1e-12)


@given(st.integers(1, 40))
def test_a_targets_sum_does_not_depend_on_its_neighbours(cut):
    *rest, targets = problem(2, 2, 300, 41, 7, width=15)
    parts = [direct_means(*rest, part.copy()) for part in (targets[:, :cut], targets[:, cut:])]
    assert np.array_equal(np.hstack(parts), direct_means(*rest, targets))


@given(
    st.integers(0, 999),
    st.integers(1, 17),
    st.sampled_from([0.01, 1, 5, 40, 3000]),
    st.sampled_from([0, 1, 30, 1000]),
    st.sampled_from([0, 8, 50, 1e7]),
)
def test_the_fast_transform_matches_the_direct_sums(seed, c, width, unevenness, outlier):
    sources, log_weights, columns, targets = problem(seed, 1, 900, 700, c, width, unevenness)
    sources[0, :3] += outlier
    targets[0, :4] += outlier * np.array([1, 1, -1, 0.5])
    columns[0] *= np.exp(np.clip(3 * sources[0], -300, 300))
    arguments = sources, log_weights, columns, targets
    np.testing.assert_allclose(fast_means(*arguments), direct_means(*arguments), rtol=1e-9)


def test_signed_terms_are_as_accurate_as_their_sizes_allow():
    sources, log_weights, columns, targets = problem(3, 1, 2000, 2000, 3, width=4)
    signed = columns * np.sin(3 * sources)
    gap = fast_means(sources, log_weights, signed, targets) - direct_means(
        sources, log_weights, signed, targets
    )
    assert (np.abs(gap) < 1e-9 * direct_means(sources, log_weights, np.abs(signed), targets)).all()


@pytest.mark.parametrize("width", [0.3, 3, 20])
def test_the_series_serves_an_ordinary_cloud_and_hands_back_a_far_target(width):
    sources, log_weights, columns, targets = problem(4, 1, 5000, 5000, 5, width)
    targets[0, 17] = sources.max() + 12
    _, doubtful = expanded_means(sources[0], np.exp(log_weights), columns, targets[0])
    assert 17 in doubtful and len(doubtful) < 25
