"""Running medians, transforms, curves and SPLFT."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import BSpline

from nemo_reco import estimation
from nemo_reco.estimation import repeated_median, running_median, smooth_histogram

RECIPES = ["4253H", "3RSSH", "353QH", "3G53QH"]


@pytest.mark.parametrize(
    ("recipe", "values", "expected"),
    [
        ("3", [9, 2, 3, 1, 5], [5, 3, 2, 3, 5]),
        ("3R", [0, 0, 5, 1, 6, 2, 7, 7], [0, 0, 1, 2, 5, 6, 7, 7]),
        ("5", [1, 1, 9, 8, 2, 3, 3], [1, 1, 2, 3, 3, 3, 3]),
        ("42", [0, 2, 8, 4, 6], [0, 2, 4, 5, 6]),
        ("H", [0, 0, 4, 0, 8], [0, 1, 2, 3, 8]),
        ("G", [0, 1, 5, 1, 0], [0, 1, 3, 1, 0]),
        ("Q", [-4, -1, -1, -1, -4], [-4, -1, 0, -1, -4]),
        ("S", [1, 1, 1, 2, 3, 9, 9, 3, 2, 1], [1, 1, 1, 2, 3, 5, 5, 3, 2, 1]),
    ],
)
def test_single_operations(recipe, values, expected):
    np.testing.assert_allclose(running_median(values, recipe, twice=False), expected)


@pytest.mark.parametrize("recipe", RECIPES)
def test_recipes_remove_a_spike_and_twice_restores_a_peak(recipe):
    np.testing.assert_allclose(running_median(50.0 * (np.arange(15) == 7), recipe), 0)
    peak = stats.norm.pdf(np.arange(-15, 16), scale=3)
    once, twice = (running_median(peak, recipe, twice) - peak for twice in (False, True))
    assert twice @ twice < once @ once


@given(st.integers(0, 20), st.integers(-9, 9), st.sampled_from(RECIPES))
def test_medians_keep_a_straight_line_of_any_length(length, slope, recipe):
    line = 2.0 + slope * np.arange(length)
    np.testing.assert_allclose(running_median(line, recipe), line)
    np.testing.assert_allclose(repeated_median(line), line)


def test_repeated_median_uses_siegels_slope():
    values = np.random.default_rng(1).normal(size=7) + 5 * np.arange(7)
    assert repeated_median(values, 3)[3] == pytest.approx(
        stats.siegelslopes(values, np.arange(-3, 4)).intercept
    )


def test_unknown_recipe_is_refused():
    with pytest.raises(ValueError, match="recipe"):
        running_median([1, 2, 3], "43X")


@pytest.mark.parametrize("mean", [1.5, 5, 80])
def test_transforms_give_unit_variance(mean):
    rng = np.random.default_rng(2)
    for stabilised in (
        estimation.stabilise_poisson(rng.poisson(mean, 50_000)),
        estimation.stabilise_binomial(rng.binomial(100, mean / 100, 50_000), 100),
        estimation.stabilise_calorimeter(rng.normal(mean, 0.1 * np.sqrt(mean), 50_000), 0.1),
    ):
        assert stabilised.var() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("mean", [0.05, 1, 20, 300])
def test_the_way_back_from_the_poisson_transform_is_unbiased(mean):
    counts = np.arange(600)
    average = stats.poisson.pmf(counts, mean) @ estimation.stabilise_poisson(counts)
    assert estimation.unstabilise_poisson(average) == pytest.approx(mean, rel=1e-3)


def test_orthogonal_polynomial_finds_the_order_and_the_least_squares_curve():
    rng, x = np.random.default_rng(3), np.linspace(-2, 2, 60)
    sigmas = rng.uniform(0.1, 0.3, 60)
    y = x**3 - x + rng.normal(0, sigmas)
    fit = estimation.fit_orthogonal_polynomial(x + 1e6, y, sigmas)
    coefficients, covariance = np.polyfit(x, y, 3, w=1 / sigmas, cov="unscaled")
    powers = np.vander(x, 4)
    assert fit.order == 3
    np.testing.assert_allclose(fit(x + 1e6), powers @ coefficients, atol=1e-6)
    np.testing.assert_allclose(
        fit.error(x + 1e6) ** 2, np.diag(powers @ covariance @ powers.T), 1e-6
    )


def test_spline_is_the_weighted_least_squares_solution():
    rng, x = np.random.default_rng(4), np.linspace(0, 1, 40)
    y, sigmas = rng.normal(size=40), rng.uniform(0.5, 2, 40)
    basis = BSpline.design_matrix(x, [0] * 4 + [0.3, 0.5] + [1] * 4, 3).toarray()
    expected = basis @ np.linalg.pinv(basis / sigmas[:, None]) @ (y / sigmas)
    np.testing.assert_allclose(estimation.fit_spline(x, y, [0.3, 0.5], sigmas)(x), expected)


@pytest.mark.parametrize("entries", [1e3, 1e5, 1e7])
def test_splft_halves_the_noise_and_keeps_a_sharp_peak(entries):
    bins = np.arange(100)
    shape = stats.norm.pdf(bins, 20.3, 1.2) + 0.5 * stats.exponnorm.pdf(bins, 10, 20, 1.5) + 2e-4
    means = entries * shape / shape.sum()
    counts = np.random.default_rng(5).poisson(means, (10, 100))
    smooth = np.array([smooth_histogram(row, keep_gaps=False) for row in counts])
    assert ((smooth - means) ** 2 / means).mean() < 0.5
    assert smooth[:, 20].mean() == pytest.approx(means[20], rel=0.06)


def test_splft_keeps_gaps_only_when_asked():
    counts = np.array([0, 3, 2, 0, 0, 4, 3, 2, 0, 0, 0, 3, 2, 4, 3, 0])
    assert list(np.flatnonzero(smooth_histogram(counts) == 0)) == [0, 8, 9, 10, 15]
    assert smooth_histogram(counts, keep_gaps=False)[8:11].any()


@given(st.lists(st.sampled_from([0, 0, 0, 0, 1, 2, 50, 10**9]), max_size=60), st.booleans())
def test_splft_takes_any_histogram_and_keeps_its_total(counts, keep_gaps):
    smooth = smooth_histogram(counts, keep_gaps)
    assert len(smooth) == len(counts)
    assert (smooth >= 0).all()
    assert smooth.sum() == pytest.approx(sum(counts))


def test_splft_refuses_negative_counts():
    with pytest.raises(ValueError, match="negative"):
        smooth_histogram([1, -1, 2])
