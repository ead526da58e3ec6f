import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reconstruction.problems import OPTICS, arrival_at, derivatives
from scipy.stats import chi2

from nemo_reco.kernels import symmetric6
from nemo_reco.kernels.numerics import rank_largest
from nemo_reco.kernels.symmetric6 import SQUARE, UPPER
from nemo_reco.reconstruction.fit.equations import Fits
from nemo_reco.reconstruction.fit.problem import apply_fits
from nemo_reco.reconstruction.hypothesis import hypotheses
from nemo_reco.reconstruction.measurements.table import empty_problem
from nemo_reco.reconstruction.sources import arrival_and_gradient
from nemo_reco.reconstruction.uncertainty import Rivals, angular_error, containment_radius
from nemo_reco.response.tables import LINE, POINT
from nemo_reco.tables.tracks import Tracks, track_offsets
from nemo_reco.telescope.cherenkov import C_M_PER_NS, Medium, expected_time
from nemo_reco.telescope.coordinates import source_angles

seeds = st.integers(0, 10**6)


def random_covariance(rng):
    root = rng.normal(size=(6, 6))
    return root @ root.T + 0.1 * np.eye(6)


@pytest.mark.parametrize("kind", [LINE, POINT])
@given(seeds)
def test_gradient_matches_numerical_derivatives(kind, seed):
    rng = np.random.default_rng(seed)
    state, place = rng.uniform(-1, 1, 6) * [20, 20, 100, 0.5, 0.5, 30], rng.uniform(-300, 300, 3)
    time, gradient = arrival_and_gradient(kind, tuple(state), 40.0, tuple(place), OPTICS)
    assert time == pytest.approx(arrival_at(place, state, kind, 40.0), abs=1e-6)
    numerical = derivatives(lambda at: arrival_at(place, at, kind, 40.0), state)
    np.testing.assert_allclose(gradient, numerical, rtol=1e-5, atol=1e-4)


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
    found = np.array(symmetric6.inverse(tuple(matrix[UPPER])))[SQUARE]
    np.testing.assert_allclose(found, np.linalg.inv(matrix), atol=1e-9)
    barely_indefinite = matrix - 1.01 * np.linalg.eigvalsh(matrix)[0] * np.eye(6)
    for bad in (matrix - 100 * np.eye(6), barely_indefinite):
        assert np.isnan(symmetric6.inverse(tuple(bad[UPPER]))).all()


@given(seeds)
def test_packed_matrices_behave_as_full_ones(seed):
    rng = np.random.default_rng(seed)
    one, other, vector = random_covariance(rng), random_covariance(rng), rng.normal(size=6)
    m, n, v = tuple(one[UPPER]), tuple(other[UPPER]), tuple(vector)
    row = np.zeros(25)
    symmetric6.store(row, 2, m)
    for packed, full in [
        (symmetric6.plus_outer(m, 0.3, v), one + 0.3 * np.outer(vector, vector)),
        (symmetric6.blend(2.0, m, -0.5, n), 2 * one - 0.5 * other),
        (symmetric6.diagonal(v), np.diag(vector)),
        (symmetric6.load_matrix(row, 2), one),
        (symmetric6.totals(tuple(np.column_stack([m, n]))), one + other),
    ]:
        np.testing.assert_allclose(packed, full[UPPER], atol=1e-12)
    np.testing.assert_allclose(symmetric6.times(m, v), one @ vector, atol=1e-12)
    np.testing.assert_array_equal(symmetric6.diagonal_of(m), one.diagonal())


@given(seeds, st.integers(1, 30))
def test_ranking_matches_numpy(seed, room):
    values, ranking = np.random.default_rng(seed).normal(0, 30, 20), np.empty(room, int)
    assert list(ranking[: rank_largest(values, ranking)]) == list(np.argsort(-values)[:room])


def test_containment_radius_of_a_circle_and_a_line():
    covariance = np.array([np.diag([1, 1, 1, 4.0, 4.0]), np.diag([1, 1, 1, 4.0, 1e-12])])
    np.testing.assert_allclose(
        containment_radius(covariance), 2 * np.sqrt(chi2.ppf(0.68, [2, 1])), rtol=0.005
    )


def test_a_strong_rival_widens_the_radius_to_itself():
    angles, weights = np.array([[0, 0.5]] * 2), np.array([[1.0, 0.0], [0.55, 0.45]])
    rivals = Rivals(angles, weights, np.zeros((2, 2)))
    np.testing.assert_allclose(angular_error(np.full(2, 0.01), rivals), [0.01, 0.5], rtol=0.002)


def applied(direction, state, covariance):
    start = Tracks(np.array([[5.0, 6, 7]]), np.array([direction], float), np.array([8.0]))
    table, fits = hypotheses(np.zeros(1, int), start, 10.0, 100.0), Fits.blank(1)
    fits.state[0], fits.covariance[0], fits.perfect[0] = state, covariance[UPPER], covariance[UPPER]
    setups = empty_problem(1, 0, 0, OPTICS).setups
    setups["count"] = 20
    apply_fits(table, setups, fits, np.zeros(1, bool))
    return table


@pytest.mark.parametrize("direction", [[0.6, 0, 0.8], [0, 0, 1.0], [0, 0, -1.0]])
def test_covariance_is_carried_into_the_tracks_own_frame(direction):
    state = np.array([1, -2, 3, 0.1, -0.2, 4])
    covariance = random_covariance(np.random.default_rng(1))
    found = applied(direction, state, covariance)
    track = Tracks.of(found)

    def in_own_frame(at):
        other = applied(direction, at, covariance)
        flash = Tracks.of(other).advanced(other["flash_m"]).position
        along = (flash - track.position)[0] @ track.direction[0]
        return np.append(-track_offsets(track, Tracks.of(other)), along)

    jacobian = derivatives(in_own_frame, state)
    np.testing.assert_allclose(
        found["covariance"][0], jacobian @ covariance @ jacobian.T, rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize(
    ("state", "sign"), [([np.nan, 0, 0, 0, 0, 0], 1), ([1, 0, 0, 0.8, 0.7, 0], 1), ([0.1] * 6, -1)]
)
def test_a_fit_that_failed_leaves_its_start_alone(state, sign):
    found = applied([0, 0, 1], state, sign * np.eye(6))
    assert list(np.column_stack(Tracks.of(found))[0]) == [5, 6, 7, 0, 0, 1, 8]
    assert not found["covariance"].any()
