"""Neutrinos and atmospheric muons against tables, closed forms, and each other."""

import math

import neutrino_checks as checks
import numpy as np
import pytest
from scipy.special import gammaincinv
from simulator_checks import propagate

import nemo_reco
from nemo_reco import SimulationSettings, string_detector
from nemo_reco._support.arrays import vectors
from nemo_reco.settings.simulation import Source
from nemo_reco.simulation.atmospheric_muons import draw_energy_tev, multiplicity_index, single_flux
from nemo_reco.simulation.earth import COLUMN_COSINES, Sea, earth_columns
from nemo_reco.simulation.emitters import NORMAL_QUANTILES, gamma_quantile
from nemo_reco.simulation.energy_loss import loss_tables
from nemo_reco.simulation.interaction import cross_section_m2, glashow_m2, interaction_tables
from nemo_reco.simulation.muon import Muon
from nemo_reco.simulation.neutrinos import NeutrinoSource
from nemo_reco.simulation.shower import Shower, develop
from nemo_reco.simulation.simulator import Simulator
from nemo_reco.telescope.volume import Cylinder

SURFACE, SEA = Cylinder(np.zeros(3), 300.0, 400.0), Sea((0.0, 0.0, -200.0), 3500.0)
NUCLEONS_PER_M3 = 1.038 * 6.022e29


def thrown(count, gev, zenith_deg=None, **settings):
    settings |= {"energy_min_gev": gev, "energy_max_gev": gev}
    settings |= {"zenith_min_deg": zenith_deg, "zenith_max_deg": zenith_deg}
    beam = NeutrinoSource(Source(kind="neutrinos", **settings).resolved(), SURFACE, SEA).beam
    rng, primaries, n_trials = np.random.default_rng(0), [], 0
    while len(primaries) < count:
        primary, n_trials = checks.next_neutrino(beam, rng), n_trials + 1
        if primary.muons or primary.showers:
            primaries.append(primary._replace(n_trials=n_trials))
            n_trials = 0
    return primaries


def area_m2(primaries):
    return sum(one.weight for one in primaries) / sum(one.n_trials for one in primaries)


@pytest.mark.parametrize("row", [0, 3])
def test_inelasticity_and_angle_follow_the_tables(row):
    inelasticity, angle_deg = checks.kinematics(checks.ENERGIES_GEV[row], 6000)
    np.testing.assert_allclose(inelasticity, checks.MEAN_INELASTICITY[:, row], atol=0.04)
    np.testing.assert_allclose(angle_deg, checks.MEDIAN_ANGLE_DEG[:, row], rtol=0.15)


def test_the_angle_at_low_energy_is_that_of_km3nets_neutrinos():
    """Their trigger favours energetic muons, so theirs may be a little narrower."""
    theirs = checks.km3net_kinematics().query("10 < energy < 20")
    medians_deg = theirs.groupby(theirs["type"] < 0)["angle_deg"].median()
    _, angle_deg = checks.kinematics(theirs["energy"].median(), 6000)
    np.testing.assert_allclose(angle_deg, medians_deg, rtol=0.15)


@pytest.mark.parametrize("gev", [10, 20, 50, 100])
def test_cross_sections_at_low_energy_are_the_measured_ones(gev):
    """The Particle Data Group's averages."""
    ours_m2 = [cross_section_m2(row, gev) for row in interaction_tables(True).log_cross_section]
    np.testing.assert_allclose(ours_m2, np.array([0.677e-42, 0.334e-42]) * gev, rtol=0.02)


def test_cross_sections_follow_connolly_thorne_and_waters():
    for gev in (3e4, 3e5, 3e6, 3e7):
        ln = math.log(math.log10(gev) + 1.826)
        fitted_m2 = 1e-4 * 10 ** (-17.31 - 6.406 * ln + 1.431 * ln**2 - 17.91 / ln)
        ours_m2 = cross_section_m2(interaction_tables(True).log_cross_section[0], gev)
        assert ours_m2 == pytest.approx(fitted_m2, rel=0.08, abs=0)
    assert glashow_m2(6.325e6) * 18 / 10 == pytest.approx(5.1e5 * 1e-40, rel=0.02, abs=0)


def test_the_earth_absorbs_as_tabulated_and_as_gseagen_finds():
    np.testing.assert_allclose(checks.earth_transmission(), checks.TRANSMISSION, rtol=0.02)
    column = np.interp(-0.80275, COLUMN_COSINES, earth_columns(3000.0, 3000.0))
    assert column == pytest.approx(4.9166e7, rel=0.002)


@pytest.mark.parametrize(
    ("current", "picobarn"), [("cc", (211 + 178) / 2), ("nc", (75 + 63.8) / 2)]
)
def test_the_area_for_showers_is_the_nucleons_times_their_cross_section(current, picobarn):
    from_above = thrown(3000, 1e5, 30, flavour="nue", current=current)
    expected = NUCLEONS_PER_M3 * math.pi * 300**2 * 400 * picobarn * 1e-40
    assert area_m2(from_above) == pytest.approx(expected, rel=0.03)
    vertex = np.array([one.neutrino.vertex for one in from_above if not one.muons])
    assert np.mean(np.hypot(vertex[:, 0], vertex[:, 1]) < 300.001) == 1
    visible = [sum(shower.energy_gev for shower in one.showers) for one in from_above]
    inelasticity = np.array([one.neutrino.inelasticity for one in from_above])
    # The few that meet an electron lose a neutrino too.
    assert np.isclose(visible, 1e5 if current == "cc" else 1e5 * inelasticity).mean() > 0.99


def test_the_resonance_is_for_electron_antineutrinos_alone():
    primaries = thrown(2000, 6.325e6, 0, flavour="nue")
    anti, others = ([p for p in primaries if p.neutrino.pdg_type == t] for t in (-12, 12))
    assert area_m2(anti) > 100 * area_m2(others)
    assert 0.05 < np.mean([len(one.muons) for one in anti if one.showers or one.muons]) < 0.3


def test_muons_come_from_as_far_as_the_stepwise_propagation_takes_them():
    """Horizontally, through water alone, the target is longer by the muons' mean range."""
    inside, everywhere = thrown(4000, 1e3, 90, contained=True), thrown(8000, 1e3, 90)
    rng, start, ahead = np.random.default_rng(1), (0.0, 0.0, 0.0), (1.0, 0.0, 0.0)
    ranges_m = [
        propagate(Muon(start, ahead, one.muons[0].energy_gev, 0.0), 6e3, loss_tables(), rng)[
            0
        ].length_m
        for one in inside[:2000]
    ]
    mean_range_m = np.average(ranges_m, weights=[one.weight for one in inside[:2000]])
    mean_chord_m = math.pi * 300 / 2
    gain = area_m2(everywhere) / area_m2(inside)
    # A muon leaves the neutrino's line at about 1°, which takes a few of them past the surface.
    assert gain == pytest.approx(1 + mean_range_m / mean_chord_m, rel=0.08)


def test_a_muon_from_below_is_born_in_rock_and_arrives_at_the_floor():
    outside = [one for one in thrown(500, 1e4, 180) if not one.showers]
    vertex_z, arrival_z = np.transpose(
        [(p.neutrino.vertex[2], p.muons[0].position[2]) for p in outside]
    )
    assert np.median(arrival_z) == pytest.approx(-200, abs=1)
    # 5 TeV carry a muon through 5 km of water, or 2 km of rock.
    assert 700 < np.mean(-200 - vertex_z) < 1500
    flight_m = [one.muons[0].time * 0.299792458 for one in outside]
    np.testing.assert_allclose(flight_m, arrival_z - vertex_z, rtol=0.01, atol=1)


def test_hadrons_give_less_light_that_fluctuates_and_reaches_farther():
    rng, place = np.random.default_rng(0), (np.zeros(3), np.array([0.0, 0.0, 1.0]))
    hadrons = [develop(Shower(*place, 100.0, 0.0, True), rng) for _ in range(2000)]
    electron = develop(Shower(*place, 100.0, 0.0, False), rng)
    light = np.array([one.shower_energy_gev.sum() for one in hadrons])
    assert electron.shower_energy_gev.sum() == pytest.approx(100)
    assert (light.mean(), light.std() / light.mean()) == pytest.approx((75, 0.12), rel=0.06)
    depth_m = np.mean([one.shower_distance_m for one in hadrons])
    assert depth_m == pytest.approx(1.02 * (1.584 + 0.419 * math.log(100)), rel=0.02)


@pytest.mark.parametrize(("depth_km", "median_gev"), [(2.5, 133), (3.5, 169)])
def test_atmospheric_bundles_have_their_flux_and_spectrum(depth_km, median_gev):
    assert checks.bundle_flux(depth_km, 6000) == pytest.approx(checks.BUNDLES[depth_km], rel=0.05)
    rng = np.random.default_rng(0)
    energies_tev = [draw_energy_tev(depth_km, 1.0, 1, 0.0, rng) for _ in range(10_000)]
    assert 1e3 * np.median(energies_tev) == pytest.approx(median_gev, rel=0.05)


def test_truth_describes_the_neutrino_and_the_muon_if_there_is_one():
    source = {"kind": "neutrinos", "energy_min_gev": 1e4, "contained": True, "margin_m": 0}
    tracks = nemo_reco.simulate(10, settings={"source": source}).truth
    np.testing.assert_allclose(vectors(tracks, "pos"), vectors(tracks, "vertex"))
    np.testing.assert_allclose(
        tracks["energy"], (1 - tracks["inelasticity"]) * tracks["neutrino_energy"]
    )
    assert set(tracks["neutrino_type"]) == {14, -14}
    showers = nemo_reco.simulate(5, settings={"source": source | {"current": "nc"}})
    assert np.isnan(showers.truth["dir_x"]).all()
    assert not (showers.truth["is_cc"].any() or showers.truth["n_muons"].any())
    assert len(showers[1:3].losses["energy"]) == 0


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"kind": "neutrinos", "energy_min_gev": 3}, "only from 10"),
        ({"kind": "neutrinos", "flavour": "nutau"}, "numu, nue"),
        ({"flavour": "nue"}, "does not apply to muons"),
        ({"kind": "neutrinos", "depth_m": 500}, "stands out of a sea"),
        ({"kind": "atmospheric-muons", "zenith_max_deg": 90}, "85°"),
        ({"kind": "atmospheric-muons", "depth_m": 1200}, "from 0.3 to 5 km"),
    ],
)
def test_what_cannot_be_simulated_is_refused(source, cause):
    with pytest.raises(nemo_reco.InputError) as error:
        nemo_reco.simulate(1, settings={"source": source})
    assert cause in str(error.value)


@pytest.mark.parametrize("depth_km", [0.3, 0.7, 1.0])
def test_above_their_range_the_bundles_formulas_follow_the_measured_intensity(depth_km):
    """Against Heisinger et al., "Production of selected cosmogenic radionuclides by muons". That is
    for rock, so the ratio is taken to the one at 1.5 km, where the formulas' range begins."""

    def ratio(km):
        counts, g_cm2 = np.arange(1, 101.0), 1e5 * km
        ours = single_flux(km, 1.0) * np.sum(counts ** (1 - multiplicity_index(km, 1.0)))
        measured = math.exp(-5.5e-6 * g_cm2) / (g_cm2 + 21e3) / ((g_cm2 + 1e3) ** 1.66 + 1.567e5)
        return ours / measured

    assert ratio(depth_km) / ratio(1.5) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("source", "trigger"),
    [
        ({"energy_min_gev": 100}, {}),
        ({"energy_min_gev": 100, "flavour": "nue"}, {}),
        ({"energy_min_gev": 10, "margin_m": 100}, {"min_modules": 3}),
    ],
)
def test_no_trial_that_is_dropped_as_hopeless_would_have_triggered(source, trigger):
    settings = {"source": source | {"kind": "neutrinos", "index": 2}, "trigger": trigger}
    simulator = Simulator(string_detector(strings=7), SimulationSettings.of(settings), 0)
    sea = Sea.around(simulator.detector, None)
    beam = NeutrinoSource(simulator.settings.source, simulator.surface, sea).beam
    is_dropped, triggers = checks.dropped_and_triggered(
        beam, simulator.scene, 60_000, np.random.default_rng(0)
    )
    assert triggers.sum() > 150
    assert is_dropped.mean() > 0.5
    assert not np.any(is_dropped & triggers)


@pytest.mark.parametrize("shape", [1.6, 4.0, 13.0])
def test_depths_in_a_shower_follow_the_gamma_law(shape):
    exact = gammaincinv(shape, (np.arange(1000) + 0.5) / 1000)
    np.testing.assert_allclose(gamma_quantile(shape, NORMAL_QUANTILES), exact, atol=0.06, rtol=0.02)
