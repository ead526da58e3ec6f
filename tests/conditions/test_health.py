"""What a run finds out about its detector, and what it does about faults."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from health_checks import (
    UNCHECKED,
    as_recorded,
    delayed,
    jittered,
    orca_muons,
    with_hits,
    without_hits,
)
from helpers import angles_deg, assert_same_results, invoke
from scipy.stats import kstest

import nemo_reco
from nemo_reco.analysis.joining import join
from nemo_reco.calibration.validation import trial_figures
from nemo_reco.conditions.verdict import corrections, measurements, problems
from nemo_reco.report.tables.against_simulation import compared_histograms

pytestmark = pytest.mark.filterwarnings("ignore::nemo_reco.InputWarning")


@pytest.fixture(scope="module")
def events():
    return nemo_reco.simulate(400, seed=21)


@pytest.fixture(scope="module")
def sound(events):
    with warnings.catch_warnings(action="error", category=nemo_reco.InputWarning):
        return nemo_reco.reconstruct(events)


def health(events, **options):
    return nemo_reco.reconstruct(events, **options).metadata["health"]


def faults_of(results):
    return [fault for part in results.provenance.health.examinations for fault in part.faults]


def during(events, start, stop):
    """By hit."""
    rows = np.arange(len(events)).repeat(events.n_hits)
    return (start <= rows) & (rows < stop)


def decades(results, other):
    return np.nanmedian(np.log10(results.tracks["gsf"]["energy"] / other.tracks["gsf"]["energy"]))


def test_a_sound_detector_is_measured_and_left_alone(events, sound):
    found, modules = sound.provenance.health, sound.modules
    assert (problems(found), corrections(found)) == ([], [])
    assert (found.model_fits, found.livetime_s) == (True, None)
    true_deg = trial_figures([sound])["angle_deg"][0]
    assert found.resolution_deg / true_deg == pytest.approx(1, abs=0.25)
    assert modules["n_hits"].tolist() == np.bincount(events.detector.module_id[events.pmt]).tolist()
    assert modules["rate_hz"].mean() == pytest.approx(2 * 40e3, rel=0.03)
    assert_same_results(sound, nemo_reco.reconstruct(events, settings=UNCHECKED))


def test_few_events_say_what_they_cannot_test(events):
    found = nemo_reco.reconstruct(events[:15]).provenance.health
    assert (found.model_fits, found.resolution_deg) == (None, None)
    assert "too little to test: the clocks, the current, the water" in measurements(found)[0]


@pytest.mark.parametrize(
    "source",
    [
        {"kind": "neutrinos", "energy_min_gev": 1e4, "energy_max_gev": 1e6, "zenith_max_deg": 80},
        {"kind": "neutrinos", "energy_min_gev": 1e4, "contained": True, "margin_m": 0},
        {"kind": "neutrinos", "energy_min_gev": 1e4, "contained": True, "flavour": "nue"},
        {"kind": "bundles"},
        {"kind": "noise"},
    ],
    ids=["from above", "starting", "showers", "bundles", "noise"],
)
def test_no_kind_of_event_moves_a_sound_detector(source):
    source = source | {"energy_max_gev": 1e6} if "contained" in source else source
    events = as_recorded(nemo_reco.simulate(200, seed=3, settings={"source": source}))
    found = nemo_reco.reconstruct(events).provenance.health
    assert problems(found) + corrections(found) == []


def test_fit_probability_is_uniform_and_falls_with_jitter(events, sound):
    tracks = sound.tracks["gsf"]
    assert kstest(tracks["fit_probability"][tracks["selected"]], "uniform").pvalue > 0.002
    blurred = nemo_reco.reconstruct(jittered(events[:25], 10)).tracks["gsf"]
    assert np.median(blurred["fit_probability"]) < 0.1


def test_silent_strings_and_modules_are_named_and_blind(events, sound):
    detector = events.detector
    is_silent = (detector.module_id % 4 == 1) | (detector.string_id == 40)
    with pytest.warns(nemo_reco.InputWarning, match="string 40 is silent"):
        results = nemo_reco.reconstruct(without_hits(events, is_silent))
    found = results.metadata["health"]
    assert found["silent_strings"] == [40] and found["model_fits"]
    assert found["silent_modules"] == np.unique(detector.module_id[is_silent]).tolist()
    assert abs(decades(results, sound)) < 0.05


def test_strings_that_die_and_return_give_the_tracks_of_a_run_that_is_told(events, sound):
    is_dead = np.isin(events.detector.string_id, range(27, 45))
    dying = with_hits(events, ~(is_dead[events.pmt] & during(events, 150, 330)))
    results = nemo_reco.reconstruct(dying)
    (fault,) = faults_of(results)
    assert (fault.strings, fault.first.row, fault.last.row) == (list(range(27, 45)), 150, 329)
    assert "silent from row 150 until row 329" in problems(results.provenance.health)[0]
    told = replace(dying[150:330], detector=replace(events.detector, enabled=~is_dead))
    assert_same_results(results[150:330], nemo_reco.reconstruct(told, settings=UNCHECKED))
    assert_same_results(results[330:], sound[330:])
    strings, first_rows = results.string_conditions, results.conditions["first_row"]
    assert first_rows[strings["period"][strings["is_silent"]]].tolist() == [150] * 18


def test_a_noisy_module_is_named(events):
    some, rng = events[:25], np.random.default_rng(0)
    is_moved = rng.random(len(some.pmt)) < 0.004
    pmt = np.where(is_moved, np.flatnonzero(some.detector.module_id == 77)[0], some.pmt)
    assert health(replace(some, pmt=pmt))["noisy_modules"] == [77]


def test_a_flashing_module_is_named_with_its_time_and_costs_no_tracks():
    def run(**conditions):
        settings = {"period": {"days": 1 / 6, "events": 300}, "conditions": conditions}
        return nemo_reco.reconstruct(nemo_reco.simulate(300, seed=5, settings=settings))

    results, calm = run(flashing_modules=1460, flashing_h=2), run()
    (fault,) = faults_of(results)
    assert (fault.kind, fault.modules, fault.is_at_end) == ("noisy", [1460], True)
    assert 1.3 < (fault.first.utc_s - results.conditions["utc_s"][0]) / 3600 <= 2
    assert results.tracks["gsf"]["selected"].sum() > 0.97 * calm.tracks["gsf"]["selected"].sum()


@pytest.mark.parametrize(("string", "late_ns"), [(0, 15), (31, -1000)])
def test_a_mistimed_string_is_named_and_corrected(events, sound, string, late_ns):
    results = nemo_reco.reconstruct(delayed(events, string, late_ns))
    found = results.metadata["health"]
    assert found["mistimed_strings"] == [string] and found["model_fits"]
    assert faults_of(results)[0].late_ns == pytest.approx(late_ns, abs=2)
    assert results.tracks["gsf"]["n_strings"].sum() > 0.99 * sound.tracks["gsf"]["n_strings"].sum()


def test_clocks_that_slip_in_mid_file_are_followed(events, sound):
    late_ns = np.bincount([30, 40, 50], [-45, 300, 5000], 81)[events.detector.string_id[events.pmt]]
    slipping = replace(events, time=events.time + late_ns * during(events, 180, 400))
    results = nemo_reco.reconstruct(slipping)
    found = {fault.strings[0]: (fault.late_ns, fault.first.row) for fault in faults_of(results)}
    assert found == {
        string: (pytest.approx(ns, abs=2), pytest.approx(180, abs=25))
        for string, ns in [(30, -45), (40, 300), (50, 5000)]
    }
    angles, perfect = (angles_deg(one.tracks["gsf"], one.truth) for one in (results, sound))
    assert np.median(angles / perfect) == pytest.approx(1, abs=0.03)
    assert results.tracks["gsf"]["selected"].sum() > 0.97 * sound.tracks["gsf"]["selected"].sum()


@pytest.mark.parametrize("late_ns", [15, 300])
def test_one_of_four_orca_strings_is_named(outside_data, late_ns):
    assert health(delayed(orca_muons(outside_data), 3, late_ns))["mistimed_strings"] == [3]


def stretched(events, factors):
    return replace(
        events, detector=replace(events.detector, position=events.detector.position * factors)
    )


def test_ten_events_mostly_show_a_detector_that_is_far_off(events):
    tens = [slice(first, first + 10) for first in range(0, len(events), 10)]
    assert all(health(events[rows])["hits_fit"] for rows in tens)
    wrong = stretched(events, [0.86, 0.86, 1])
    assert np.mean([health(wrong[rows])["hits_fit"] for rows in tens]) < 0.5


def test_a_current_that_is_too_quick_to_follow_is_in_the_errors(sound):
    sea = {"period": {"days": 1}, "conditions": {"bend_m": [0, 6] * 15}}
    made = nemo_reco.simulate(500, seed=23, settings=sea)
    results = nemo_reco.reconstruct(made)
    tracks, (found,) = results.tracks["gsf"], results.provenance.health.examinations
    is_covered = angles_deg(tracks, made.truth) < np.degrees(tracks["angular_error"])
    assert 0.62 < is_covered[tracks["selected"]].mean() < 0.78
    assert 0.5 < found.unfollowed_bend_m / (6 / np.sqrt(24)) < 1.3  # less what could be followed
    assert not sound.provenance.health.examinations[0].unfollowed_bend_m


@pytest.mark.parametrize("factors", [[1, 1, 1.005], [0.993, 0.993, 1]], ids=str)
def test_a_size_that_is_slightly_off_is_corrected(events, sound, factors):
    results, right = nemo_reco.reconstruct(stretched(events, factors)), sound
    (found,) = results.provenance.health.examinations
    assert 1 + np.array(found.oversize) == pytest.approx(1 / np.array(factors[1:]), abs=1e-3)
    assert "Check its file" in problems(results.provenance.health)[0] and not found.untested
    assert right.provenance.health.examinations[0].oversize == [0, 0]
    angles, best = (angles_deg(one.tracks["gsf"], events.truth) for one in (results, right))
    assert np.median(angles) < 1.15 * np.median(best)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda events: replace(events, charge=20 * events.charge), "not in photoelectrons"),
        (lambda events: stretched(events, [1.15, 1.15, 1]), "another size|do not fit"),
        (lambda events: stretched(events, [1, 1, 1.025]), "another size"),
        (lambda events: replace(events, time=events.time * 0.8), "another size|do not fit"),
    ],
    ids=["charges", "geometry", "slightly taller", "times"],
)
def test_hits_that_do_not_fit_give_no_selection_and_no_alert(events, spoil, words, tmp_path):
    results = nemo_reco.reconstruct(spoil(events[:120]), "gsf,likelihood")
    found = results.provenance.health
    assert (found.hits_fit, found.model_fits, found.resolution_deg) == (False, False, None)
    assert re.search(words, " ".join(problems(found)))
    for tracks in results.tracks.values():
        assert not (tracks["selected"].any() or tracks["neutrino_candidate"].any())
        assert np.isnan(tracks["energy"]).all()
    nemo_reco.write_results(results, tmp_path / "a.h5")
    invoke("alert", tmp_path / "a.h5", "-o", tmp_path / "alerts")
    assert not [*tmp_path.glob("alerts/*.json")]


@pytest.mark.parametrize("bad", [0, 2])
@pytest.mark.parametrize(("column", "factor"), [("time", 1.1), ("charge", 30)])
def test_a_file_that_does_not_fit_spoils_no_other(events, sound, bad, column, factor, tmp_path):
    for number in range(3):
        part = events[100 * number : 100 * (number + 1)]
        part = replace(part, **{column: getattr(part, column) * (factor if number == bad else 1)})
        nemo_reco.write_events(part, tmp_path / f"{number}.h5")
    said = invoke("run", tmp_path, "-o", tmp_path / "all.reco.h5").stdout
    assert said.count("health:") == 1 and "corrected" not in said and "known to be dark" not in said
    results, is_bad = nemo_reco.read_results(tmp_path / "all.reco.h5"), np.arange(300) // 100 == bad
    assert not results.tracks["gsf"]["selected"][is_bad].any()
    assert_same_results(results[~is_bad], sound[:300][~is_bad])


def test_a_third_of_the_strings_can_be_noisy():
    settings = {"conditions": {"noisy_strings": [0, 1, 2]}}
    detector = nemo_reco.string_detector(strings=9, string_spacing_m=90)
    results = nemo_reco.reconstruct(nemo_reco.simulate(150, detector=detector, settings=settings))
    assert [(fault.kind, fault.strings) for fault in faults_of(results)] == [("noisy", [0, 1, 2])]


def test_the_shift_page_and_data_against_simulation(events, sound, tmp_path):
    rows = np.arange(200)
    dates = {"utc_s": 1_700_000_000 + rows // 2, "utc_ns": rows % 2 * 500_000_000}
    some = without_hits(events[:200], events.detector.string_id == 7)
    data = nemo_reco.reconstruct(
        replace(some, truth={}, losses={}, metadata={}, table=some.table | dates)
    )
    tables = nemo_reco.write_report(data, tmp_path / "shift")
    page = (tmp_path / "shift/index.html").read_text(encoding="utf-8")
    assert (
        page.index("String 7 is silent")
        < page.index("occupancy.png")
        < page.index('class="figures"')
    )
    assert "conditions.png" in page and (tmp_path / "shift/conditions.png").stat().st_size > 10_000
    assert [row["faults"] for row in tables["conditions"]] == ["string 7 silent"]
    assert {row["string_id"] for row in tables["occupancy"] if not row["n_hits"]} == {7}
    assert np.mean([row["rate_hz"] for row in tables["rate_by_time"]]) == pytest.approx(2, rel=0.02)

    timed = replace(sound, events=sound.events | {"livetime_s": np.ones(len(sound))})
    brighter = replace(timed, tracks={"gsf": timed.tracks["gsf"].copy()})
    brighter.tracks["gsf"]["energy"] *= 10
    samples = {"data": data, "alike": timed, "brighter": brighter}
    tests = compared_histograms({name: join([(name, one)]) for name, one in samples.items()})
    found = tests["compared_tests"].set_index(["method", "variable"]).to_dict("index")
    assert (
        found["alike", "estimate_gev"]["p_value"]
        > 0.01
        > found["brighter", "estimate_gev"]["p_value"]
    )
    assert found["alike", "cos_zenith"]["rate_ratio"] == pytest.approx(2, rel=0.1)
