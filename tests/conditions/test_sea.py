"""A default run, with nothing stated, in a sea and a detector that are not as described."""

from functools import cache

import numpy as np
import pytest
from health_checks import UNCHECKED, as_recorded, jittered
from helpers import angles_deg, quick_light_tables
from panel_samples import samples

import nemo_reco
from nemo_reco.conditions.timing import drawn_within_errors
from nemo_reco.conditions.verdict import corrections, problems
from nemo_reco.reconstruction.hypothesis import empty_hypotheses

pytestmark = pytest.mark.filterwarnings("ignore::nemo_reco.InputWarning")

SMALL = nemo_reco.tower_detector(towers_x=5, towers_y=5, tower_spacing_m=100)
STRINGS = nemo_reco.string_detector(strings=12, string_spacing_m=90)
ENERGETIC = {"energy_min_gev": 1e4}


def simulated(count=800, detector=SMALL, **settings):
    with quick_light_tables():
        return nemo_reco.simulate(count, seed=41, detector=detector, settings=settings)


def run(count=800, **settings):
    return nemo_reco.reconstruct(as_recorded(simulated(count, **settings)))


def median_deg(results):
    return np.median(np.nan_to_num(angles_deg(results.tracks["gsf"], results.truth), nan=180))


def coverage(results, where=True):
    tracks = results.tracks["gsf"]
    is_covered = angles_deg(tracks, results.truth) < np.degrees(tracks["angular_error"])
    return np.mean(is_covered, where=where)


def decades(results):
    tracks = results.tracks["gsf"]
    return np.log10(tracks["energy"] / results.truth["energy"])[tracks["selected"]]


@cache
def perfect_deg():
    return median_deg(nemo_reco.reconstruct(simulated(), settings=UNCHECKED))


@cache
def usual_decades(detector):
    return np.median(decades(run(1000, detector=detector, source=ENERGETIC)))


@cache
def outside(name):
    return nemo_reco.reconstruct(samples(0)[name]())


def test_strings_that_are_off_are_put_right():
    events = simulated(miscalibration={"string_ns": 4, "lean_m": 1.5})
    results = nemo_reco.reconstruct(as_recorded(events))
    assert median_deg(results) < 1.25 * perfect_deg() and 0.62 < coverage(results) < 0.75
    first, strings = np.unique(SMALL.string_id, return_index=True)[1], results.string_conditions
    true_ns = events.detector_truth["string_offset_ns"][first]
    pulls = [
        (strings["offset_ns"][:25] - true_ns + true_ns.mean()) / strings["offset_error_ns"][:25],
        (strings["lean_x_m"][:25] - events.detector_truth["lean_x_m"][first])
        / strings["lean_x_error_m"][:25],
    ]
    assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.5


@pytest.mark.parametrize("curvature", [-1, 1])
def test_a_current_that_turns_and_grows_is_followed(curvature):
    current = {"bend_m": [0, 8], "bend_deg": [0, 90], "bend_curvature": curvature}
    results = run(period={"days": 1 / 6}, conditions=current)
    assert median_deg(results) < 1.4 * perfect_deg() and 0.62 < coverage(results) < 0.75
    table = results.conditions
    share = (table["first_row"] + table["n_events"] / 2) / 800
    true_m = 8 * share * np.exp(1j * np.pi / 2 * share)
    assert np.mean(abs(table["bend_x_m"] + 1j * table["bend_y_m"] - true_m)) < 0.6
    assert "corrected for the current" in corrections(results.provenance.health)[0]


@pytest.mark.parametrize(
    ("settings", "column", "true"),
    [
        ({"water": {"absorption_scale": 0.5}}, "absorption_scale", 0.5),
        ({"water": {"absorption_scale": 1.4}}, "absorption_scale", 1.4),
        ({"conditions": {"efficiency": 0.65}, "detector": STRINGS}, "efficiency", 0.65),
    ],
)
def test_other_light_is_measured_and_changes_no_energy(settings, column, true):
    results = run(1000, source=ENERGETIC, **settings)
    ((found,), (error,)) = results.conditions[column], results.conditions[f"{column}_error"]
    assert abs(found - true) < 2 * error < 0.2
    usual = usual_decades(settings.get("detector", SMALL))
    assert np.median(decades(results)) == pytest.approx(usual, abs=0.1)
    tracks = results.tracks["gsf"]
    assert 0.6 < np.mean(abs(decades(results)) < tracks["energy_error"][tracks["selected"]]) < 0.8
    assert "which was corrected" in problems(results.provenance.health)[0]


def test_muons_of_middling_brightness_show_murkier_water_too():
    source = {"energy_min_gev": 1e4, "energy_max_gev": 1e5}
    results = run(600, detector=STRINGS, source=source, water={"absorption_scale": 0.8})
    assert results.conditions["absorption_scale"].tolist() == [pytest.approx(0.8, abs=0.06)]


@pytest.mark.xfail(strict=True, reason="under 10% is within what models of the light differ by")
def test_slightly_other_absorption_changes_no_energy():
    nemo = nemo_reco.read_detector("nemo")
    results = run(500, detector=nemo, source=ENERGETIC, water={"absorption_scale": 0.92})
    assert np.median(decades(results)) == pytest.approx(0, abs=0.1)


def test_the_short_tracks_of_a_small_detector_are_not_taken_for_murkier_water():
    tiny = nemo_reco.tower_detector(towers_x=3, towers_y=3)
    assert run(1000, detector=tiny, source=ENERGETIC).conditions["absorption_scale"].tolist() == [1]


def test_starting_tracks_are_not_taken_for_other_water():
    results = nemo_reco.reconstruct(samples(52)["nemo-starting"]())
    assert results.provenance.health.model_fits and not corrections(results.provenance.health)


def test_more_scattering_is_not_taken_for_absorption():
    results = run(500, detector=STRINGS, source=ENERGETIC, water={"scattering_scale": 0.55})
    assert results.conditions["absorption_scale"].tolist() == [1]
    assert np.median(decades(results)) == pytest.approx(usual_decades(STRINGS), abs=0.12)


def test_a_loss_of_efficiency_that_too_few_pairs_show_goes_into_the_energies_errors():
    results = run(120, source=ENERGETIC, conditions={"efficiency": 0.5})
    calm = run(120, source=ENERGETIC)
    assert results.conditions["efficiency"].tolist() == [1]
    assert results.provenance.health.model_fits is None
    wide, usual = (np.nanmedian(one.tracks["gsf"]["energy_error"]) for one in (results, calm))
    assert np.sqrt(wide**2 - usual**2) > 0.2


def test_more_bioluminescence_changes_no_energy():
    results = run(500, source=ENERGETIC, noise_rate_hz=120e3, bursts={"share": 0.01})
    assert {*results.conditions["efficiency"], *results.conditions["absorption_scale"]} == {1}
    assert np.median(decades(results)) == pytest.approx(usual_decades(SMALL), abs=0.06)


def test_modules_that_differ_and_dirt_on_those_that_look_up_are_measured():
    settings = {
        "miscalibration": {"module_efficiency": 0.3},
        "conditions": {"upward_efficiency": 0.6},
    }
    model = run(700, detector=STRINGS, **settings).provenance.health.model
    assert model.upward_efficiency == [pytest.approx(0.6, abs=0.05)]
    assert 0.15 < model.module_efficiency_scatter < 0.35


def test_a_wider_timing_is_refitted_and_no_resolution_is_offered():
    results = nemo_reco.reconstruct(as_recorded(jittered(simulated(500), 4)))
    health = results.provenance.health
    assert health.model.is_timing_refitted and (health.model_fits, health.resolution_deg) == (
        False,
        None,
    )
    assert 0.58 < coverage(results) < 0.77  # 62%, less two errors of so few events


def test_tracks_are_drawn_about_their_fits_as_widely_as_their_errors_say():
    tracks = empty_hypotheses(2000)
    tracks["dir_z"], tracks["covariance"] = 1, np.diag([4, 1, 9, 1e-4, 4e-6, 1])
    drawn = drawn_within_errors(tracks, np.random.default_rng(1))
    widths = [drawn[name].std() for name in ("pos_x", "pos_y", "time", "dir_x", "dir_y")]
    assert widths == pytest.approx([2, 1, 3, 1e-2, 2e-3], rel=0.06)
    assert not tracks["time"].any()


@pytest.mark.usefixtures("outside_data")
@pytest.mark.parametrize(
    ("name", "most_deg"),
    [
        ("jpp-light-first-photon", 0.09),
        ("prometheus-water-arca", 0.06),
        ("prometheus-water-baikal", 0.25),
    ],
)
def test_other_programs_photons_are_learnt(name, most_deg):
    results = outside(name)
    assert median_deg(results) < most_deg and coverage(results) > 0.5
    assert set(results.conditions["absorption_scale"]) == {1}
    assert np.isnan(decades(results)).all() == name.startswith("prometheus")


@pytest.mark.usefixtures("outside_data")
@pytest.mark.parametrize(
    "name",
    [
        "jpp-light-first-photon",
        "prometheus-water-arca",
        pytest.param(
            "prometheus-water-baikal",
            marks=pytest.mark.xfail(strict=True, reason="56%: the errors are a fifth too small"),
        ),
    ],
)
def test_the_errors_hold_for_other_programs_photons(name):
    results = outside(name)
    by_chance = np.sqrt(0.68 * 0.32 / len(results))
    assert 0.62 - by_chance <= coverage(results) <= 0.75 + 3 * by_chance


@pytest.mark.usefixtures("outside_data")
@pytest.mark.xfail(strict=True, reason="it is 82 ± 4%: errors are never narrowed without truth")
def test_the_errors_of_prometheus_faintest_muons_are_not_too_wide():
    results = outside("prometheus-water-arca")
    assert coverage(results, results.truth["energy"] < 1e4) <= 0.75


@pytest.mark.parametrize("noise_rate_hz", [0, 2000])
def test_a_small_and_quiet_detector_does_not_take_its_water_for_murky(noise_rate_hz):
    detector = nemo_reco.tower_detector(towers=9, storeys=8)
    events = nemo_reco.simulate(400, detector=detector, settings={"noise_rate_hz": noise_rate_hz})
    results = nemo_reco.reconstruct(events)
    tracks = results.to_pandas().query("selected and true_energy > 1e4")
    assert set(results.conditions["absorption_scale"]) == {1}
    assert abs(np.log10(tracks["energy"] / tracks["true_energy"]).median()) < 0.2
