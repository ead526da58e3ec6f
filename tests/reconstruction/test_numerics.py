import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2

from nemo_reco._support.numerics import (
    crude_log_ratio,
    gaussian_factor,
    quick_exp,
    quick_log,
    rank_largest,
    sum_of_logs,
)
from nemo_reco._support.symmetric5 import SQUARE, UPPER, inverse
from nemo_reco.cherenkov import C_M_PER_NS, Medium, arrival_and_gradient, expected_time
from nemo_reco.coordinates import source_angles
from nemo_reco.reconstruction.track.frames import fitted_tracks, own_covariance
from nemo_reco.reconstruction.track.uncertainty import Rivals, angular_error, containment_radius
from nemo_reco.tracks import Tracks, track_offsets

seeds = st.integers(0, 10**6)


def random_covariance(rng):
    root = rng.normal(size=(5, 5))
    return root @ root.T + 0.1 * np.eye(5)


@given(seeds)
def test_gradient_matches_numerical_derivatives(seed):
    rng = np.random.default_rng(seed)
    state, point = rng.uniform(-1, 1, 5) * [20, 20, 100, 0.5, 0.5], rng.uniform(-300, 300, 3)

    def time(at):
        return arrival_and_gradient(tuple(at), *point, 0.95)[0]

    numerical = [(time(state + step) - time(state - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    analytic = arrival_and_gradient(tuple(state), *point, 0.95)[1]
    np.testing.assert_allclose(analytic, numerical, rtol=1e-5, atol=1e-4)


def test_arrival_time_is_the_muons_way_plus_the_lights():
    medium, along, across = Medium(), 120.0, 35.0
    angle = np.arccos(1 / medium.phase_index)
    two_legs = along - across / np.tan(angle) + medium.group_index * across / np.sin(angle)
    found = expected_time(
        np.array([0, across, along]), np.zeros(3), np.array([0, 0, 1.0]), 7.0, medium
    )
    assert found == pytest.approx(7 + two_legs / C_M_PER_NS)


def test_angles_point_to_where_the_muon_came_from():
    zenith, azimuth = source_angles(
        np.array([[0, 0, 1.0], [1.0, 0, 0], [0, 1.0, 0], [-1.0, 1e-20, 0]])
    )
    np.testing.assert_allclose(zenith, [np.pi, np.pi / 2, np.pi / 2, np.pi / 2])
    np.testing.assert_allclose(azimuth[1:], [np.pi, 1.5 * np.pi, 0])


@given(seeds)
def test_inverse_matches_numpy(seed):
    matrix = random_covariance(np.random.default_rng(seed))
    found = np.array(inverse(tuple(matrix[UPPER])))[SQUARE]
    np.testing.assert_allclose(found, np.linalg.inv(matrix), atol=1e-9)
    assert np.isnan(inverse(tuple((matrix - 100 * np.eye(5))[UPPER]))).all()


@given(st.floats(-60, 60))
def test_single_precision_logarithms(power):
    assert quick_exp(power) == pytest.approx(np.exp(power), rel=2e-5)
    assert quick_log(np.exp(power)) == pytest.approx(power, abs=2e-5)
    assert crude_log_ratio(np.exp(power), 3.0) == pytest.approx(power - np.log(3), abs=0.06)


def test_quick_exponential():
    for sigmas in np.linspace(0, 3, 31):
        assert gaussian_factor(sigmas**2) == pytest.approx(np.exp(-(sigmas**2) / 2), rel=1e-4)
    assert 0 < gaussian_factor(1e12) < 1e-30


@given(seeds, st.integers(1, 30))
def test_ranking_and_logs(seed, room):
    values = np.exp(np.random.default_rng(seed).normal(20, 30, 20))
    ranking = np.empty(room, int)
    assert list(ranking[: rank_largest(values, ranking)]) == list(np.argsort(-values)[:room])
    assert sum_of_logs(values) == pytest.approx(np.log(values).sum())


def test_containment_radius_of_a_circle_and_a_line():
    covariance = np.array([np.diag([1, 1, 1, 4.0, 4.0]), np.diag([1, 1, 1, 4.0, 1e-12])])
    np.testing.assert_allclose(
        containment_radius(covariance), 2 * np.sqrt(chi2.ppf(0.68, [2, 1])), rtol=0.005
    )


def test_a_strong_rival_widens_the_radius_to_itself():
    angles, weights = np.array([[0, 0.5]] * 2), np.array([[1.0, 0.0], [0.55, 0.45]])
    np.testing.assert_allclose(
        angular_error(np.full(2, 0.01), Rivals(angles, weights)), [0.01, 0.5], rtol=0.002
    )


@pytest.mark.parametrize("direction", [[0.6, 0, 0.8], [0, 0, 1.0], [0, 0, -1.0]])
def test_covariance_is_carried_into_the_tracks_own_frame(direction):
    frame = Tracks(np.array([[5.0, 6, 7]]), np.array([direction]), np.array([8.0]))
    state = np.array([[1, -2, 3, 0.1, -0.2]])
    covariance, track = random_covariance(np.random.default_rng(1)), fitted_tracks(frame, state)
    moved = [fitted_tracks(frame, state + step) for step in 1e-6 * np.eye(5)]
    jacobian = np.concatenate([-track_offsets(track, other) / 1e-6 for other in moved]).T
    found = own_covariance(frame, track, covariance[UPPER][None])[0]
    np.testing.assert_allclose(found, jacobian @ covariance @ jacobian.T, rtol=1e-4, atol=1e-4)
