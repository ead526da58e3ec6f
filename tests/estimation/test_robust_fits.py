"""The noise model from χ², the mode estimate and the trimmed fit."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nemo_reco.estimation import OutlierModel, fit_trimmed, outlier_model_from_chi2, sigma_from_mode
from nemo_reco.estimation.noise_model import chi2_cumulants, residual_sums


def sum_of_squares(design, values):
    solution = np.linalg.lstsq(design, values, rcond=None)[0]
    return ((values - design @ solution) ** 2).sum(axis=0)


@given(st.integers(0, 999), st.floats(0.01, 0.5), st.floats(1, 6))
def test_closed_cumulants_equal_the_sum_over_outlier_patterns(seed, p, rho):
    n, model = 6, OutlierModel(1.3, p, rho)
    design = np.random.default_rng(seed).normal(size=(n, 2))
    b = np.eye(n) - design @ np.linalg.inv(design.T @ design) @ design.T
    moments = np.zeros(3)
    for pattern in itertools.product([0, 1], repeat=n):
        vb = np.where(pattern, rho, 1)[:, None] ** 2 * model.core_sigma**2 * b
        k1, k2, k3 = np.trace(vb), 2 * np.trace(vb @ vb), 8 * np.trace(vb @ vb @ vb)
        share = np.where(pattern, p, 1 - p).prod()
        moments += share * np.array([k1, k2 + k1**2, k3 + 3 * k2 * k1 + k1**3])
    k1, k2, k3 = chi2_cumulants(model, residual_sums(design))
    np.testing.assert_allclose([k1, k2 + k1**2, k3 + 3 * k2 * k1 + k1**3], moments)


@pytest.mark.parametrize(("p", "rho"), [(0.2, 3.0), (0.05, 10.0)])
def test_model_is_recovered_from_tracks_of_different_lengths(p, rho):
    rng, truth = np.random.default_rng(1), OutlierModel(2.0, p, rho)
    designs, squares = [], []
    for n in 5, 8, 15, 30, 60:
        design, shape = rng.normal(size=(n, 5)), (n, 2000)
        errors = truth.core_sigma * np.where(rng.random(shape) < p, rho, 1) * rng.normal(size=shape)
        designs += [design] * shape[1]
        squares += list(sum_of_squares(design, errors))
    found = outlier_model_from_chi2(squares, designs)
    assert found.sigma == pytest.approx(2, rel=0.02)
    assert found.p == pytest.approx(p, rel=0.4)
    assert found.rho == pytest.approx(rho, rel=0.25)


def test_gaussian_errors_give_a_model_without_a_tail():
    rng = np.random.default_rng(2)
    design = rng.normal(size=(12, 3))
    model = outlier_model_from_chi2(sum_of_squares(design, rng.normal(size=(12, 9000))), design)
    assert model.core_sigma == pytest.approx(1, abs=0.1)
    assert model.as_mixture().collapse().covariance[0, 0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("outlier", [3, 5, 30])
@pytest.mark.parametrize(
    ("lengths", "statistic"), [([4], "chi"), ([12], "chi2"), ([3, 4, 9, 40, 200], "chi")]
)
def test_mode_gives_sigma_when_a_tenth_of_the_tracks_have_an_outlier(lengths, statistic, outlier):
    rng, squares, dof = np.random.default_rng(3), [], []
    for n in lengths:
        errors = rng.normal(size=(n, 5000))
        errors[rng.integers(n, size=500), np.arange(500)] += outlier
        squares += list(sum_of_squares(np.vander(np.arange(n), 2), 0.7 * errors))
        dof += [n - 2] * 5000
    assert sigma_from_mode(squares, dof, statistic) == pytest.approx(0.7, rel=0.05)


def test_samples_that_say_nothing_are_refused():
    with pytest.raises(ValueError, match="more than 2 degrees"):
        sigma_from_mode([1.0, 2.0], 2, "chi2")
    with pytest.raises(ValueError, match="three tracks"):
        outlier_model_from_chi2(np.ones(9), np.eye(3))
    with pytest.raises(ValueError, match="2 tracks but 1"):
        outlier_model_from_chi2([1.0, 2.0], [np.ones((4, 1))])


@given(st.integers(0, 999), st.integers(4, 20))
def test_trimming_equals_refitting_without_each_point(seed, n):
    rng = np.random.default_rng(seed)
    design, sigmas = rng.normal(size=(n, 3)), rng.uniform(0.5, 2, n)
    values = sigmas * rng.standard_cauchy(n)
    a, y, kept = design / sigmas[:, None], values / sigmas, np.arange(n)
    while len(kept) > 4:
        subsets = [np.delete(kept, i) for i in range(len(kept))]
        best = min(subsets, key=lambda rows: sum_of_squares(a[rows], y[rows]))
        if sum_of_squares(a[kept], y[kept]) - sum_of_squares(a[best], y[best]) <= 9:
            break
        kept = best
    fit = fit_trimmed(design, values, sigmas)
    np.testing.assert_array_equal(np.flatnonzero(fit.is_kept), kept)
    np.testing.assert_allclose(fit.parameters, np.linalg.pinv(a[kept]) @ y[kept])
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(a[kept].T @ a[kept]))
    assert fit.chi2 == pytest.approx(sum_of_squares(a[kept], y[kept]))


def test_trimming_keeps_its_limit_and_any_point_that_alone_fixes_a_parameter():
    design = np.column_stack([np.ones(8), np.arange(8) == 0])
    values = [500, 90, -40, 0, 0, 0, 0, 0]
    assert list(np.flatnonzero(~fit_trimmed(design, values).is_kept)) == [1, 2]
    assert list(np.flatnonzero(~fit_trimmed(design, values, max_removed=1).is_kept)) == [1]


def test_trimmed_fit_refuses_what_it_cannot_fit():
    with pytest.raises(np.linalg.LinAlgError):
        fit_trimmed(np.ones((6, 2)), np.arange(6))
    with pytest.raises(ValueError, match="finite values"):
        fit_trimmed(np.ones((3, 1)), [1, np.nan, 2])
