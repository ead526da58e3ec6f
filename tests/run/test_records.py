"""What travels beside events and results, and what the recipe does only once."""

import inspect
import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import invoke

import nemo_reco
from nemo_reco import InputError
from nemo_reco.io.events.source import EventSource
from nemo_reco.reconstruction import findings

STORED = Path(__file__).parents[1] / "stored"


def keys_of(settings):
    return {
        key: keys_of(value) if isinstance(value, dict) else None for key, value in settings.items()
    }


def test_new_and_old_files_have_all_their_settings(muons):
    of_runs = keys_of(nemo_reco.ReconstructionSettings().model_dump())
    of_simulations = keys_of(nemo_reco.SimulationSettings().model_dump())
    with h5py.File(STORED / "tracks_v1.h5") as file:
        assert "self_check" not in json.loads(file.attrs["settings"])
    for results in (
        nemo_reco.reconstruct(muons[:2]),
        nemo_reco.read_results(STORED / "tracks_v1.h5"),
    ):
        simulation = results.metadata["inputs"][0]["metadata"]["simulation"]
        assert keys_of(results.metadata["settings"]) == of_runs
        assert keys_of(simulation["settings"]) == of_simulations


def test_a_users_own_keys_reach_the_result_file(muons, tmp_path):
    shift = {"crew": "night", "runs": [7, 8]}
    events = replace(muons[:4], metadata=muons.metadata | {"shift": shift})
    nemo_reco.write_events(events[np.array([0, 2])], tmp_path / "a.h5")
    assert invoke("run", tmp_path / "a.h5").exit_code == 0
    (record,) = nemo_reco.read_results(tmp_path / "a.reco.h5").metadata["inputs"]
    assert record["metadata"]["shift"] == shift


@pytest.mark.parametrize(
    "theirs", [{"generated": "2024-01-01", "jobs": 4}, {"simulation": {"settings": {"sea": 3}}}]
)
def test_our_names_may_hold_a_users_own_values(muons, tmp_path, theirs):
    nemo_reco.write_events(replace(muons[:2], metadata=theirs), tmp_path / "a.h5")
    assert nemo_reco.read_events(tmp_path / "a.h5").metadata == theirs
    assert invoke("run", tmp_path / "a.h5").exit_code == 0
    (record,) = nemo_reco.read_results(tmp_path / "a.reco.h5").metadata["inputs"]
    assert record["metadata"] == theirs and "design goals" in record["calibration_error"]["origin"]


def test_a_result_with_a_spoilt_record_is_refused(muons, tmp_path):
    nemo_reco.write_results(nemo_reco.reconstruct(muons[:2]), tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file.attrs["settings"] = json.dumps({"medum": {"group_index": 1.4}})
    with pytest.raises(InputError, match=r"a\.h5: metadata\.settings .*'medum'"):
        nemo_reco.read_results(tmp_path / "a.h5")


def test_the_table_of_events_keeps_the_order_of_its_columns(tmp_path):
    assert invoke("run", STORED / "events_v1.h5", "-o", tmp_path / "a.h5").exit_code == 0
    names = list(nemo_reco.read_results(tmp_path / "a.h5").events)
    assert names[-3:] == ["input_index", "input_row", "n_hits"]


def test_settings_take_numpys_numbers_and_show_their_keywords():
    settings = nemo_reco.ReconstructionSettings(gsf={"components": np.float32(3)})
    assert repr(settings.gsf.components) == "3"
    assert "like='capo-passero', wavelength_nm=None" in str(inspect.signature(nemo_reco.Water))


def test_a_file_and_memory_give_the_same_tracks_and_findings(muons, tmp_path):
    events = muons[:120]
    is_late = events.detector.string_id[events.pmt] == 40
    events = replace(events, time=events.time + 300 * is_late)
    nemo_reco.write_events(events, tmp_path / "a.h5")
    assert invoke("run", tmp_path / "a.h5", "--chunk-size", 7).exit_code == 0
    of_file = nemo_reco.read_results(tmp_path / "a.reco.h5")
    with pytest.warns(nemo_reco.InputWarning, match="string 40 .* late"):
        in_memory = nemo_reco.reconstruct(nemo_reco.read_events(tmp_path / "a.h5"))
    assert of_file.tracks["gsf"].tobytes() == in_memory.tracks["gsf"].tobytes()
    for key in ("health", "settings", "string_disagreement", "response_model"):
        unnamed = json.dumps(of_file.metadata[key]).replace("a.h5", "")
        assert json.loads(unnamed) == in_memory.metadata[key]


def test_a_sound_detectors_events_are_read_twice_and_searched_once(
    event_file, tmp_path, monkeypatch
):
    read, search, n_read, n_searched = EventSource.read, findings.search, [], []

    def counted_read(source, start, stop):
        n_read.append(stop - start)
        return read(source, start, stop)

    def counted_search(batch, settings, starts, known):
        n_known = 0 if known is None else len(set(known.candidates["event"]))
        n_searched.append(len(batch.prepared.n_hits) - n_known)
        return search(batch, settings, starts, known)

    monkeypatch.setattr(EventSource, "read", counted_read)
    monkeypatch.setattr(findings, "search", counted_search)
    assert invoke("run", event_file, "-o", tmp_path / "a.h5").exit_code == 0
    assert (sum(n_read), sum(n_searched)) == (400 + 16, 200)  # a few more show whether it has dates


def test_what_a_user_adds_to_the_metadata_in_place_is_written(muons, tmp_path):
    results = nemo_reco.reconstruct(muons[:2])
    results[np.array([True, False])]
    results.metadata["analysis"] = "first look"
    nemo_reco.write_results(results, tmp_path / "a.h5")
    assert nemo_reco.read_results(tmp_path / "a.h5").metadata["analysis"] == "first look"
