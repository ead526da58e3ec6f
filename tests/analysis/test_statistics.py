import numpy as np
import pytest

from nemo_reco.analysis import statistics as stats


def normal(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


@pytest.mark.parametrize("count", [1, 2, 7, 100])
def test_the_median_is_numpys(count):
    assert stats.median_with_error(normal(count)).value == pytest.approx(np.median(normal(count)))


@pytest.mark.parametrize("count", [3000, 200_000])
def test_the_error_of_a_median_is_the_textbook_one_also_when_only_a_part_is_resampled(count):
    estimate = stats.median_with_error(normal(count))
    assert estimate.error == pytest.approx(np.sqrt(np.pi / 2 / count), rel=0.3)


def test_the_bootstrap_is_seeded():
    assert stats.median_with_error(normal(50)) == stats.median_with_error(normal(50))


def test_a_weight_counts_as_repeats():
    values, repeats = normal(40), np.arange(40) % 5 + 1
    assert stats.quantile(values, 0.5, repeats) == pytest.approx(np.median(values.repeat(repeats)))


def test_failed_fits_widen_a_spread():
    values = normal(50_000)
    assert stats.robust_width(values) == pytest.approx(1, rel=0.02)
    values[::5] = np.nan
    assert stats.robust_width(values) == pytest.approx(1.45, rel=0.02)  # 68.27% of 80% is 1.45σ
    values[::2] = np.nan
    assert stats.robust_width(values) == np.inf


def test_pairing_shows_a_difference_that_the_separate_errors_hide():
    first = normal(500)
    second = first - 0.03 + 0.003 * normal(500, 1)
    difference = stats.paired_median_difference(first, second)
    assert stats.median_with_error(first).error > 0.03
    assert 0.02 < difference.low < 0.03 < difference.high < 0.04


def test_the_paired_interval_holds_the_truth_as_often_as_it_says():
    intervals = [
        stats.paired_median_difference(normal(101, seed), normal(101, seed + 1000), confidence=0.8)
        for seed in range(200)
    ]
    assert 0.72 < np.mean([low < 0 < high for _, low, high in intervals]) < 0.9


def test_a_share_of_all_still_has_an_error():
    assert stats.share(np.ones(99, bool)) == pytest.approx((1.0, 0.005))


def test_the_hit_count_baseline_learns_a_monotonic_law_but_not_its_own_truth():
    n_hits = np.random.default_rng(0).integers(10, 200, 4000)
    energy = n_hits**3.0
    estimate = stats.energy_from_hit_count(n_hits, energy)
    assert estimate == pytest.approx(energy)
    energy[::2] *= 10
    assert stats.energy_from_hit_count(n_hits, energy)[::2] == pytest.approx(estimate[::2])
