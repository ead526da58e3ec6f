"""What a run finds out about its detector and its model, and what it then does."""

import json
import re
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
from health_checks import POOR, delayed, jittered, orca_muons, without_hits
from helpers import assert_same_results, invoke
from scipy.stats import kstest

import nemo_reco
from nemo_reco.analysis.accuracy import misses
from nemo_reco.analysis.joining import join
from nemo_reco.calibration.validation import trial_figures
from nemo_reco.conditions.livetime import livetime_s
from nemo_reco.conditions.occupancy import are_silent
from nemo_reco.conditions.verdict import problems
from nemo_reco.io.model_file import default_model
from nemo_reco.report.tables.against_simulation import compared_histograms
from nemo_reco.response.classes import LIGHT_DISTANCES_M
from nemo_reco.tables.health import Health
from nemo_reco.tables.provenance import InputRecord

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


def test_a_sound_detector_is_measured_and_left_alone(events, sound):
    found, modules = sound.metadata["health"], sound.modules
    assert (problems(Health.of(found)), found["model_fits"], found["livetime_s"]) == (
        [],
        True,
        None,
    )
    assert found["resolution_deg"] / trial_figures([sound])["angle_deg"][0] == pytest.approx(
        1, abs=0.25
    )
    assert modules["n_hits"].tolist() == np.bincount(events.detector.module_id[events.pmt]).tolist()
    assert modules["rate_hz"].mean() == pytest.approx(2 * 40e3, rel=0.03)
    assert_same_results(sound, nemo_reco.reconstruct(events, settings={"self_check": False}))
    assert health(events[:20])["model_fits"] is None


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
    assert (
        abs(np.nanmedian(np.log10(results.tracks["gsf"]["energy"] / sound.tracks["gsf"]["energy"])))
        < 0.05
    )


def test_without_noise_a_dark_module_is_not_silent():
    rng = np.random.default_rng(0)
    assert not are_silent(rng.poisson(np.geomspace(0.1, 500, 3000))).any()
    assert are_silent(np.append(rng.poisson(30, 3000), 0)).tolist() == [False] * 3000 + [True]


def test_a_noisy_module_is_named(events):
    some, rng = events[:25], np.random.default_rng(0)
    is_moved = rng.random(len(some.pmt)) < 0.004
    pmt = np.where(is_moved, np.flatnonzero(some.detector.module_id == 77)[0], some.pmt)
    assert health(replace(some, pmt=pmt))["noisy_modules"] == [77]


@pytest.mark.parametrize(("string", "late_ns"), [(0, 15), (31, -1000)])
def test_a_mistimed_string_is_named_and_left_out(events, string, late_ns):
    found = health(delayed(events, string, late_ns))
    assert found["mistimed_strings"] == [string] and found["model_fits"]
    assert found["examinations"][0]["mistimed_ns"][0] == pytest.approx(late_ns, abs=5)


@pytest.mark.parametrize("late_ns", [15, 300])
def test_one_of_four_orca_strings_is_named(outside_data, late_ns):
    assert health(delayed(orca_muons(outside_data), 3, late_ns))["mistimed_strings"] == [3]


def test_a_wrong_model_is_told_with_its_cure(events):
    model, some = default_model("pmt10"), events[:200]
    clearer = replace(model, log_light=model.log_light + 0.006 * LIGHT_DISTANCES_M[:, None])
    for found, words in [
        (health(some, model=clearer), "water is murkier.*nemo-reco train"),
        (health(jittered(some, 3)), "timing is wider.*calibrate --no-truth"),
        (health(replace(some[:100], charge=20 * some[:100].charge)), "not in photoelectrons"),
    ]:
        assert found["model_fits"] is False
        assert re.search(words, " ".join(problems(Health.of(found))))


def test_measured_errors_are_used_and_the_run_can_be_repeated_and_merged(tmp_path):
    poor = replace(nemo_reco.simulate(300, seed=22, settings={"miscalibration": POOR}), metadata={})
    nemo_reco.write_events(poor, path := tmp_path / "poor.h5")
    whole = nemo_reco.reconstruct(poor)
    tracks, settings = whole.tracks["gsf"], whole.metadata["settings"]
    assert np.mean(misses(tracks, poor.truth).angle < tracks["angular_error"]) == pytest.approx(
        0.68, abs=0.09
    )
    assert settings["calibration_error"]["string_ns"] == pytest.approx(3, rel=0.3)
    assert_same_results(nemo_reco.reconstruct(poor, settings=settings), whole)

    parts = [tmp_path / name for name in ("a.h5", "b.h5")]
    told = invoke("run", path, "-o", parts[0], "--max-events", 40, "--chunk-size", 7).stdout
    assert "from what the first events show" in told
    invoke("run", path, "-o", parts[1], "--first-event", 40, "-j", 1)
    invoke("merge", *parts, "-o", tmp_path / "merged.h5")
    merged = nemo_reco.read_results(tmp_path / "merged.h5")
    assert_same_results(merged, whole)
    np.testing.assert_equal(merged.modules, whole.modules)
    with h5py.File(tmp_path / "merged.h5") as file:
        assert json.loads(file.attrs["health"]) == whole.metadata["health"]


def test_the_live_time_leaves_out_pauses():
    gaps_s = np.random.default_rng(0).exponential(0.25, 4000)
    gaps_s[2000] = 3600
    whole, fraction = np.divmod(1.7e9 + np.cumsum(gaps_s), 1)
    table = {"utc_s": whole.astype(int), "utc_ns": (1e9 * fraction).astype(int)}
    assert livetime_s(table, []) == pytest.approx(1000, rel=0.04)
    assert livetime_s(table, [InputRecord.of({"metadata": {"simulation": {}}})]) is None


def test_the_shift_page_and_data_against_simulation(events, sound, tmp_path):
    dates = {
        "utc_s": 1_700_000_000 + np.arange(200) // 2,
        "utc_ns": np.arange(200) % 2 * 500_000_000,
    }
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


@pytest.mark.parametrize("source", [{"zenith_max_deg": 80}, {"contained": True, "margin_m": 0}])
def test_neutrinos_from_above_or_within_raise_no_alarm(source):
    source = {"kind": "neutrinos", "energy_min_gev": 1e4, "energy_max_gev": 1e6} | source
    assert (
        health(nemo_reco.simulate(200, seed=3, settings={"source": source}))["model_fits"]
        is not False
    )
