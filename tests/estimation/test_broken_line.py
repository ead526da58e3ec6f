"""The broken-line fit against dense least squares in the offsets themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline
from scipy.linalg import block_diag

from nemo_reco.estimation import fit_broken_line


@given(st.integers(0, 999), st.integers(2, 9), st.integers(1, 3), st.integers(0, 2))
def test_fit_equals_direct_least_squares(seed, size, k, globals_count):
    rng, count = np.random.default_rng(seed), 25
    nodes = np.cumsum(rng.uniform(0.5, 2, size))
    scattering = rng.uniform(0.01, 1, size - 1)
    positions = np.append(rng.choice(nodes, 10), rng.uniform(0, nodes[-1] + 1, count - 10))
    values, sigmas = rng.normal(size=count), rng.uniform(0.5, 2, count)
    projections, derivatives = rng.normal(size=(count, k)), rng.normal(size=(count, globals_count))

    shares = make_interp_spline(nodes, np.eye(size), k=1)(positions)
    hits = np.hstack([(shares[:, :, None] * projections[:, None]).reshape(count, -1), derivatives])
    slopes = np.diff(np.eye(size), axis=0) / np.diff(nodes)[:, None]
    kinks = np.diff(slopes, axis=0) / np.sqrt((scattering[1:] + scattering[:-1]) / 3)[:, None]
    kinks = np.pad(np.kron(kinks, np.eye(k)), ((0, 0), (0, globals_count)))
    design = np.vstack([hits / sigmas[:, None], kinks])
    target = np.pad(values / sigmas, (0, len(kinks)))
    solution, (chi2,), *_ = np.linalg.lstsq(design, target, rcond=None)
    first = block_diag(np.kron([np.eye(size)[0], slopes[0]], np.eye(k)), np.eye(globals_count))

    fit = fit_broken_line(nodes, scattering, positions, values, sigmas, projections, derivatives)
    covariance = first @ np.linalg.inv(design.T @ design) @ first.T
    np.testing.assert_allclose(fit.offsets.ravel(), solution[: size * k], atol=1e-9)
    np.testing.assert_allclose(fit.parameters, first @ solution, atol=1e-9)
    np.testing.assert_allclose(fit.covariance, covariance, atol=1e-9)
    np.testing.assert_allclose(fit.residuals, values - hits @ solution, atol=1e-9)
    assert fit.chi2 == pytest.approx(chi2)


def test_without_scattering_the_fit_is_a_straight_line():
    s = np.linspace(0, 1000, 200)
    y = 3 + 0.01 * s + np.random.default_rng(1).normal(size=200)
    line, covariance = np.polyfit(s, y, 1, cov="unscaled")
    fit = fit_broken_line(s, 1e-24, s, y, 1.0)
    np.testing.assert_allclose(fit.parameters, line[::-1], rtol=1e-8)
    np.testing.assert_allclose(fit.covariance, covariance[::-1, ::-1], rtol=1e-8)


def test_curvature_and_t0_are_found_despite_outliers():
    rng, s = np.random.default_rng(2), np.arange(50.0)
    columns = np.column_stack([s**2 / 2, 0.005 * (-1) ** np.arange(50)])
    walk = np.cumsum(np.cumsum(rng.normal(0, 1e-3, 50)))
    y = walk + columns @ [0.002, 8.0] + rng.normal(0, 0.02, 50)
    outliers = [10, 26, 48]
    y[outliers] += 1
    plain, robust = (
        fit_broken_line(s, 1.5e-6, s, y, 0.02, global_derivatives=columns, downweightings=count)
        for count in (0, 5)
    )
    errors = np.sqrt(np.diag(robust.covariance))[2:]
    assert (np.abs(robust.parameters[2:] - [0.002, 8.0]) < 3 * errors).all()
    assert abs(plain.parameters[3] - 8.0) > 10 * errors[1]
    assert list(np.flatnonzero(robust.weights < 0.05)) == outliers


def test_a_track_too_long_for_any_dense_matrix_is_followed():
    rng, s = np.random.default_rng(3), np.arange(100_000.0)
    walk = np.cumsum(np.cumsum(rng.normal(0, 0.01, len(s))))
    fit = fit_broken_line(s, 1.5e-4, s, walk + rng.normal(size=len(s)), 1.0)
    assert fit.chi2 / (len(s) - 2) == pytest.approx(1, abs=0.02)
    assert np.std(fit.offsets[:, 0] - walk) < 0.25


@pytest.mark.parametrize(
    ("nodes", "scattering", "positions", "message"),
    [
        ([0, 1, 1], 1, [0, 1, 1], "increasing"),
        ([0, 1, 2], 0, [0, 1, 2], "positive"),
        ([0, 1, 2], 1, [1, 1, 1], "do not determine"),
    ],
)
def test_impossible_tracks_are_refused(nodes, scattering, positions, message):
    with pytest.raises((ValueError, np.linalg.LinAlgError), match=message):
        fit_broken_line(nodes, scattering, positions, [1, 2, 3], 1.0)
