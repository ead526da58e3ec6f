"""Mixtures and their reductions."""

from functools import partial

import numpy as np
import pytest
from estimation.linear_problems import assert_same_moments, random_mixture
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from nemo_reco.estimation import Mixture, keep_heaviest, merge_closest, resample

REDUCTIONS = [keep_heaviest, merge_closest, partial(resample, rng=np.random.default_rng(0))]


@pytest.mark.parametrize("dimension", [1, 3])
def test_density_matches_scipy(dimension):
    rng = np.random.default_rng(1)
    mixture, points = random_mixture(rng, 4, dimension), rng.normal(size=(7, dimension))
    expected = sum(
        np.exp(log_weight) * multivariate_normal.pdf(points, mean, covariance)
        for log_weight, mean, covariance in zip(*mixture, strict=True)
    )
    np.testing.assert_allclose(np.exp(mixture.log_density(points)), expected)


def test_collapse_gives_the_moments():
    mean, covariance = Mixture.scalar([1, 3], [0, 4], [1, 2]).collapse()
    assert mean[0] == pytest.approx(3)
    assert covariance[0, 0] == pytest.approx(0.25 * 1 + 0.75 * (4 + 16) - 9)


@pytest.mark.parametrize("weights", [[0, 0], [-1, 2], [np.nan, 1]])
def test_impossible_weights_are_refused(weights):
    with pytest.raises(ValueError, match="weights"):
        Mixture.scalar(weights, 0, 1)


def test_keep_heaviest_renormalises():
    kept = keep_heaviest(Mixture.scalar([1, 6, 3], [10, 20, 30], 1), 2)
    np.testing.assert_allclose(kept.weights, [2 / 3, 1 / 3])
    np.testing.assert_allclose(kept.means[:, 0], [20, 30])


def test_merging_starts_from_the_heaviest_and_counts_widths():
    # The last two are the closest pair, and the second has the nearest mean but another width.
    mixture = Mixture.scalar([4, 1, 1, 1, 1], [0, 0, 1, 9, 9.1], [1, 10, 1, 1, 1])
    merged = merge_closest(mixture, 4)
    np.testing.assert_allclose(merged.means[:, 0], [0.2, 0, 9, 9.1])
    np.testing.assert_allclose(merged.weights * 8, [5, 1, 1, 1])


def test_resampling_draws_by_weight():
    weights = np.tile([0.6, 0.0, 0.3, 0.1], (4000, 1))
    drawn = resample(Mixture.scalar(weights, np.arange(4), 1), 2, np.random.default_rng(2))
    shares = np.bincount(drawn.means.astype(int).ravel()) / 8000
    np.testing.assert_allclose(shares, weights[0], atol=0.015)


@given(st.integers(0, 999), st.integers(1, 12), st.integers(1, 12))
def test_merging_keeps_the_moments_of_every_track(seed, size, limit):
    batch = random_mixture(np.random.default_rng(seed), size, 2, batch=(3,))
    merged = merge_closest(batch, limit)
    assert_same_moments(merged, batch)
    alone = merge_closest(Mixture(*(part[1] for part in batch)), limit)
    np.testing.assert_allclose(merged.means[1], alone.means)


@pytest.mark.parametrize("reduce", REDUCTIONS)
@given(st.lists(st.sampled_from([0, 1e-300, 1e-9, 1]), max_size=9), st.integers(1, 5))
def test_no_reduction_empties_a_mixture(reduce, weights, limit):
    mixture = Mixture.scalar([*weights, 1e-200], np.arange(len(weights) + 1), 1)
    reduced = reduce(mixture, limit)
    assert reduced.size == min(limit, mixture.size)
    assert reduced.weights.sum() == pytest.approx(1)
    assert all(np.isfinite(part).all() for part in reduced)


@pytest.mark.parametrize("reduce", REDUCTIONS)
def test_a_limit_of_zero_is_refused(reduce):
    with pytest.raises(ValueError, match="at least one"):
        reduce(Mixture.scalar([1, 1], 0, 1), 0)
