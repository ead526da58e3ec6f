import numpy as np
import pytest
import simulator_checks as checks
from hypothesis import given
from hypothesis import strategies as st
from simulator_checks import propagate

from nemo_reco.settings.simulation import Source
from nemo_reco.simulation.energy_loss import loss_tables
from nemo_reco.simulation.muon import Muon
from nemo_reco.simulation.primaries import throw
from nemo_reco.telescope.volume import Cylinder

ORIGIN, UP = (0.0, 0.0, 0.0), (0.0, 0.0, 1.0)
SURFACE = Cylinder(np.array([10.0, -20.0, 300.0]), 200.0, 500.0)


def paths(energy_gev, reach_m, count):
    rng = np.random.default_rng(0)
    return [
        propagate(Muon(ORIGIN, UP, energy_gev, 0.0), reach_m, loss_tables(), rng)
        for _ in range(count)
    ]


def outside_m(position):
    x, y, z = position - SURFACE.centre
    return max(np.hypot(x, y) - SURFACE.radius_m, abs(z) - SURFACE.height_m / 2)


@pytest.mark.parametrize(
    ("energy_gev", "loss"), [(1e2, 0.314), (1e3, 0.626), (1e5, 37.6), (1e7, 4239.0)]
)
def test_mean_loss_is_that_of_pumas(energy_gev, loss):
    mean, _ = checks.mean_loss_gev_per_m(energy_gev, 30_000, np.random.default_rng(1))
    assert mean == pytest.approx(loss, rel=0.07)


def test_range_at_100_gev_is_that_of_pumas():
    lengths_m = [path.emitter.length_m for path in paths(100.0, 2000.0, 500)]
    assert np.mean(lengths_m) == pytest.approx(350, rel=0.04)


def test_scattering_follows_highland():
    angles = [path.emitter.direction[-1, :2] for path in paths(1000.0, 100.0, 2000)]
    assert np.degrees(np.median(np.abs(angles)) / 0.6745) == pytest.approx(0.016, rel=0.07)


@given(st.just(0.0) | st.floats(0, 2) | st.floats(0, 1e10), st.just(0.0) | st.floats(0, 3000))
def test_a_muon_only_loses_energy_and_stays_within_reach(energy_gev, reach_m):
    (path,) = paths(energy_gev, reach_m, 1)
    assert path.energy_gev[0] == energy_gev
    assert np.all(np.diff(path.energy_gev) <= 0)
    assert np.all(path.emitter.shower_energy_gev > 0)
    assert path.emitter.shower_energy_gev.sum() <= energy_gev
    assert np.all(path.emitter.shower_distance_m <= path.emitter.length_m)
    assert 0 <= path.emitter.length_m <= reach_m + 1e-9
    assert np.linalg.norm(path.emitter.direction, axis=1) == pytest.approx(1)


@pytest.mark.parametrize("index", [-1, 1, 1.5])
def test_weights_integrate_to_the_phase_space(index):
    source = Source(energy_min_gev=100, energy_max_gev=1000, index=index).resolved()
    rng = np.random.default_rng(2)
    weights = [throw(source, SURFACE, rng).weight for _ in range(10_000)]
    quarter_surface_m2 = (2 * np.pi * 200**2 + 2 * np.pi * 200 * 500) / 4
    assert np.mean(weights) == pytest.approx(900 * quarter_surface_m2 * 2 * np.pi, rel=0.03)


@pytest.mark.parametrize("zenith_deg", [0, 60, 90, 180])
def test_a_sphere_inside_the_surface_has_its_own_area(zenith_deg):
    source = Source(zenith_min_deg=zenith_deg, zenith_max_deg=zenith_deg, energy_max_gev=100)
    source, rng, area_m2 = source.resolved(), np.random.default_rng(3), 0.0
    centre = SURFACE.centre + np.array([40.0, 0.0, 90.0])
    for _ in range(6000):
        (muon,), weight, *_ = throw(source, SURFACE, rng)
        along_m = (centre - muon.position) @ muon.direction
        miss_m2 = np.sum((centre - muon.position) ** 2) - along_m**2
        area_m2 += weight * (along_m > 0 and miss_m2 < 150**2) / 6000
    assert area_m2 == pytest.approx(np.pi * 150**2, rel=0.06)
    assert muon.direction[2] == pytest.approx(-np.cos(np.radians(zenith_deg)))


@given(st.integers(0, 10**6), st.floats(0, 90), st.floats(0, 200))
def test_a_bundle_flies_abreast_and_starts_on_the_surface(seed, zenith_deg, radius_m):
    zenith = {"zenith_min_deg": zenith_deg, "zenith_max_deg": zenith_deg}
    source = Source(kind="bundles", bundle_index=0, bundle_radius_m=radius_m, **zenith)
    muons, *_ = throw(source.resolved(), SURFACE, np.random.default_rng(seed))
    fronts_m = [np.dot(muon.position, muon.direction) - 0.299792458 * muon.time for muon in muons]
    assert np.ptp(fronts_m) < 1e-6
    assert np.all(np.diff([muon.energy_gev for muon in muons]) <= 0)
    for muon in muons:
        assert outside_m(muon.position) > -1e-3
        assert outside_m(muon.position - 0.01 * np.array(muon.direction)) > -1e-3
