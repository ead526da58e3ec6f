"""Simulating, fitting and training in telescopes other than NEMO and KM3NeT's."""

import json
import tomllib
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import invoke, quick_light_tables
from presets import MADE_UP

import nemo_reco
from nemo_reco.calibration.validation import trial_figures
from nemo_reco.conditions.model_choice import optics_of, untrained_model
from nemo_reco.io.model_file import default_model
from nemo_reco.simulation.expected_light import log_light
from nemo_reco.telescope.part import PRESETS, preset_keys
from nemo_reco.telescope.telescope import Description

pytestmark = pytest.mark.usefixtures("no_figures")

BRIGHT = {"source": {"energy_min_gev": 1e4, "margin_m": 80}}


@pytest.fixture(autouse=True, scope="module")
def quick_tables():
    with quick_light_tables():
        yield


@pytest.fixture(scope="module")
def made_up():
    detector = nemo_reco.read_detector(MADE_UP)
    return nemo_reco.simulate(500, seed=3, detector=detector, settings=BRIGHT)


@cache
def figures_of(name):
    detector = nemo_reco.read_detector(name)
    assert untrained_model(detector) is default_model(name)
    assert default_model(name).provenance["telescope"] == optics_of(detector)
    if name == "trident":  # a part of it is quicker, and has the same model
        detector = Description.of(preset_keys(name) | {"strings": 200}).detector()
    events = nemo_reco.simulate(1500, seed=4, detector=detector)
    return trial_figures([nemo_reco.reconstruct(events)])


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize(
    ("key", "wanted", "limit"),
    [("coverage_68", 0.71, 0.065), ("coverage_90", 0.9, 0.045), ("energy_bias", 0.0, 0.045)],
)
def test_a_preset_has_a_model_whose_errors_and_energies_hold(name, key, wanted, limit):
    """The presets' errors are a little too large, most of all in ANTARES."""
    found = figures_of(name)
    assert found["n_selected"] > 1000
    assert abs(found[key][0] - wanted) < limit


def test_an_untrained_telescope_has_its_own_light(made_up):
    results = nemo_reco.reconstruct(made_up)
    assert abs(trial_figures([results])["energy_bias"][0]) < 0.2
    untold = replace(made_up, detector=replace(made_up.detector, module=None, water=None))
    as_stated = nemo_reco.reconstruct(untold, settings={"self_check": False})
    assert trial_figures([as_stated])["energy_bias"][0] < -1


def test_light_scales_with_the_area_and_fades_by_the_absorption_length():
    clear = {"scattering_length_m": 1e8, "wavelength_nm": [300, 600]}
    module, waters = (
        nemo_reco.OpticalModule(),
        [nemo_reco.Water(**clear, absorption_length_m=[length_m] * 2) for length_m in (30, 60)],
    )
    murky, _ = log_light(module, waters[0])
    larger, _ = log_light(module.updated({"area_m2": 2 * module.area_m2}), waters[0])
    np.testing.assert_allclose(larger[:10, -1] - murky[:10, -1], np.log(2), atol=1e-3)
    points = [log_light(module, water)[1][:11, -1] for water in waters]
    distance_m = np.array([0.5, 2, 4, 7, 11, 16, 23, 32, 45, 60, 80])
    np.testing.assert_allclose(points[1] - points[0], distance_m / 60, atol=0.01)


def test_commands_state_the_telescope_and_advise_training(tmp_path):
    events, tracks = tmp_path / "events.h5", tmp_path / "events.reco.h5"
    told = invoke("simulate", "-n", 12, "-o", events, "--geometry", MADE_UP).stdout
    assert "absorption in 21.7 m" in told and "trigger: 4 modules" in told
    assert invoke("run", events).stdout.count("nemo-reco train would do better") == 1
    assert "absorption in 21.7 m" in invoke("info", tracks).stdout
    metadata = nemo_reco.read_results(tracks).metadata
    assert metadata["settings"]["medium"]["group_index"] < 1.379
    assert metadata["inputs"][0]["detector"]["water"]["mean_cosine"] == 0.85
    invoke("study", tracks, "-o", tmp_path / "report")
    assert "absorption in 21.7 m" in (tmp_path / "report/index.html").read_text(encoding="utf-8")


def test_settings_beat_the_telescope_only_where_they_are_stated():
    baikal, settings = nemo_reco.read_detector("baikal"), nemo_reco.SimulationSettings
    printed = settings.of(tomllib.loads(invoke("settings", "simulate").stdout)).resolved(baikal)
    assert (printed.trigger, printed.water.site) == (baikal.trigger, "detector")
    stated = settings(trigger={"min_modules": 4}).resolved(baikal).trigger
    assert dict(stated) == dict(baikal.trigger) | {"min_modules": 4} != dict(baikal.trigger)


def test_atmospheric_muons_at_baikal_s_depth_can_be_simulated():
    source = {"kind": "atmospheric-muons", "energy_min_gev": 3e3, "margin_m": 80}
    detector = nemo_reco.read_detector("baikal")
    events = nemo_reco.simulate(10, detector=detector, settings={"source": source})
    assert (events.truth["dir_z"] < 0).all() and events.table["livetime_s"].sum() > 0


def test_train_makes_a_model_for_the_telescope(made_up, tmp_path):
    path = tmp_path / "model.json"
    told = invoke("train", MADE_UP, "-n", 400, "-o", path, "--method", "gsf")
    assert "400/400" in told.stderr and "coverage of the 68% error" in told.stdout
    record = json.loads(path.read_text(encoding="utf-8"))["provenance"]
    assert record["n_showers"] > 50 and record["held_out"]["is_better"]
    assert record["held_out"]["before"] != record["held_out"]["after"]
    results = nemo_reco.reconstruct(made_up, model=nemo_reco.read_model(path))
    assert "adapted_from" not in results.metadata["response_model"][0]
    assert abs(trial_figures([results])["energy_bias"][0]) < 0.2
    other = replace(made_up[:1], detector=replace(made_up.detector, water=nemo_reco.Water()))
    with pytest.raises(nemo_reco.InputError, match="for another module or water"):
        nemo_reco.reconstruct(other, model=nemo_reco.read_model(path))
    with pytest.raises(nemo_reco.InputError, match="differ in their module or water"):
        nemo_reco.train([MADE_UP, "nemo"])


def test_baikal_s_energies_are_right_from_above_too():
    source = BRIGHT["source"] | {"zenith_min_deg": 0, "zenith_max_deg": 70}
    detector = nemo_reco.read_detector("baikal")
    events = nemo_reco.simulate(150, seed=4, detector=detector, settings={"source": source})
    assert abs(trial_figures([nemo_reco.reconstruct(events)])["energy_bias"][0]) < 0.1
