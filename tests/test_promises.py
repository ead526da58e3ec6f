"""What a release promised: its public names and flags, and that its files stay readable.

Add to the lists and to tests/stored/; never take from them.
"""

import gzip
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
import typer.main
from helpers import angles_deg, invoke

import nemo_reco
from nemo_reco.alerts.journal import Journal
from nemo_reco.cli import app
from nemo_reco.io.settings_file import read_settings

pytestmark = pytest.mark.usefixtures("no_figures")

STORED = Path(__file__).parent / "stored"

ARGUMENTS = {
    "align": "events model start settings jobs",
    "read_alignment": "path",
    "write_alignment": "alignment path",
    "angular_resolution": "results method where",
    "calibrate": "events use_truth base components methods settings alignment jobs",
    "draw_event": "event path results method title",
    "effective_area": "simulated energy_edges cos_zenith where index",
    "event_rates": "simulated flux selection",
    "events_from_arrays": "event_id time position pmt_id charge direction detector",
    "export_table": "results path method selection degrees site rotation_deg where",
    "sky_coordinates": "zenith azimuth utc_s site rotation_deg",
    "string_detector": "changes",
    "write_irf": "results path method selection where",
    "write_alerts": "results directory event expected site rotation_deg date overwrite",
    "watch": "folder directory once expected methods geometry model alignment settings jobs",
    "read_detector": "path",
    "read_events": "path geometry max_events table",
    "read_model": "path",
    "read_results": "path",
    "reconstruct": "events methods model settings jobs alignment starts",
    "log_likelihood_ratio": "events tracks showers model settings alignment",
    "hit_residuals": "events tracks showers model settings alignment",
    "simulate": "n_events seed detector settings jobs",
    "tower_detector": "changes",
    "write_events": "events path",
    "write_model": "model path",
    "write_report": "results directory title spectral_index compare years where selection",
    "write_results": "results path",
}
FLAGS = {
    "demo": "-o -n --jobs --overwrite",
    "simulate": "-n -o --seed --geometry --config --set --first-event --jobs "
    "--scheduler --overwrite --resume",
    "run": "-o --method --geometry --model --config --set --first-event --max-events --jobs "
    "--chunk-size --scheduler --resume --overwrite --table --skip-bad-files --alignment --showers "
    "--site --rotation",
    "align": "-o --geometry --alignment --model --write-geometry --max-events --jobs",
    "calibrate": "-o --geometry --no-truth --model --method --components --config --set "
    "--max-events",
    "study": "-o --title --spectral-index --overwrite --compare --years --where",
    "export": "-o --method --selected --candidates --showers --degrees --site --rotation --where",
    "irf": "-o --method --candidates --showers --all --overwrite --where",
    "alert": "-o --event --expected --min-energy --max-far --pointing-error --tense --site --date",
    "watch": "-o --once --settle --expected --method --geometry --model --config --set",
    "show": "-o --event --row --tracks --method --geometry --title --overwrite --model --site",
    "convert": "-o --geometry --max-events --overwrite",
    "merge": "-o --overwrite",
    "info": "--geometry",
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_functions_keep_their_arguments(name):
    promised = ARGUMENTS[name].split()
    assert list(inspect.signature(getattr(nemo_reco, name)).parameters)[: len(promised)] == promised


@pytest.mark.parametrize("name", FLAGS)
def test_commands_keep_their_flags(name):
    parameters = typer.main.get_command(app).commands[name].params
    flags = {flag for parameter in parameters for flag in parameter.opts}
    assert flags >= {*FLAGS[name].split(), "--quiet", "--verbose"}


def test_version_1_files_open_whole(tmp_path):
    events = nemo_reco.read_events(STORED / "events_v1.h5")
    assert (len(events), len(events.detector)) == (3, 216)
    assert len(events.losses["energy"]) == events.truth["n_losses"].sum() > 0
    assert events.metadata["simulation"]["seed"] == 1

    results = nemo_reco.read_results(STORED / "tracks_v1.h5")
    np.testing.assert_array_equal(results.events["n_hits"], events.n_hits)
    assert results.covariance["gsf"].shape == (3, 5, 5)
    assert len(results.loss_profile["loss"]) == results.events["n_profile"].sum() > 0

    path = tmp_path / "model.json"
    path.write_bytes(gzip.decompress((STORED / "model_v1.json.gz").read_bytes()))
    settings = read_settings(STORED / "run_v1.toml", nemo_reco.ReconstructionSettings)
    again = nemo_reco.reconstruct(events, model=nemo_reco.read_model(path), settings=settings)
    now, then = (angles_deg(one.tracks["gsf"], events.truth) for one in (again, results))
    assert np.all(now < 1.2 * then + 0.1 * np.degrees(results.tracks["gsf"]["angular_error"]))
    assert (
        read_settings(STORED / "simulate_v1.toml", nemo_reco.SimulationSettings).trigger.min_modules
        == 4
    )


def test_a_version_1_alignment_opens_whole():
    alignment = nemo_reco.read_alignment(STORED / "alignment_v1.json")
    events = nemo_reco.read_events(STORED / "events_v1.h5")
    assert len(alignment.modules["offset_ns"]) == len(np.unique(events.detector.module_id))
    assert alignment.provenance["n_tracks"] > 30 and alignment.strings["offset_ns"].std() > 1
    plain, moved = (
        nemo_reco.reconstruct(events, alignment=one).tracks["gsf"] for one in (None, alignment)
    )
    assert np.all(plain["time"] != moved["time"])


def holds(new, old):
    """All of it, though with more keys, and with zeros for more coefficients."""
    if isinstance(old, dict):
        return all(holds(new[key], one) for key, one in old.items())
    if isinstance(old, list) and new != old:
        return len(new) >= len(old) and all(map(holds, new, old)) and not any(new[len(old) :])
    return new == old


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_later_model_opens_whole(tmp_path, version):
    text = gzip.decompress((STORED / f"model_v{version}.json.gz").read_bytes())
    (tmp_path / "model.json").write_bytes(text)
    nemo_reco.write_model(nemo_reco.read_model(tmp_path / "model.json"), tmp_path / "again.json")
    stored, again = json.loads(text), json.loads((tmp_path / "again.json").read_bytes())
    assert stored["format_version"] == version and "gsf shower" in stored["vertex"]["error_scales"]
    assert holds(again, stored | {"format_version": again["format_version"]})


def test_version_1_results_are_merged_and_studied(tmp_path):
    assert invoke("merge", STORED / "tracks_v1.h5", "-o", tmp_path / "all.h5").exit_code == 0
    merged = nemo_reco.read_results(tmp_path / "all.h5")
    assert np.isnan(merged.tracks["gsf"]["track_score"]).all() and not merged.hypotheses
    tables = nemo_reco.write_report(merged, tmp_path / "report")
    assert tables["methods"][0]["n_fitted"] == 3 and tables["acceptance"]


def test_a_stored_selection_keeps_its_rates():
    """Its header has the jobs' records, and one of the two jobs has no event left."""
    results = nemo_reco.read_results(STORED / "tracks_v1_selection.h5")
    weight, energy = results.events["weight"], results.truth["neutrino_energy"]
    trials = sum(one["metadata"]["spare_trials"] for one in results.metadata["inputs"])
    assert trials > 0
    wanted = weight / energy**2 / (trials + results.events["n_thrown"].sum())
    np.testing.assert_allclose(nemo_reco.event_rates(results, lambda gev, _: gev**-2), wanted)


def test_a_watchers_journal_is_read():
    journal = Journal(STORED / "journal_v1.jsonl")
    assert journal.totals["n_events"] == 4 and set(journal.stamps) == {"a.h5", "b.h5", "bad.h5"}
