"""Every file that a release stored opens whole. test_released_manual.py has its other promise.

Add to tests/stored/, with files just as a release wrote them; never take from it.
"""

import gzip
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import angles_deg, invoke

import nemo_reco
from nemo_reco.alerts.journal import Journal
from nemo_reco.io.pointing_file import read_rotation
from nemo_reco.io.settings_file import read_settings

pytestmark = pytest.mark.usefixtures("no_figures")

STORED = Path(__file__).parent / "stored"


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
    now, then = (angles_deg(run.tracks["gsf"], events.truth) for run in (again, results))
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
        nemo_reco.reconstruct(events, alignment=given).tracks["gsf"] for given in (None, alignment)
    )
    assert np.all(plain["time"] != moved["time"])


def holds(new, old):
    """All of it, though with more keys, and with zeros for more coefficients."""
    if isinstance(old, dict):
        return all(holds(new[key], value) for key, value in old.items())
    if isinstance(old, list) and new != old:
        return len(new) >= len(old) and all(map(holds, new, old)) and not any(new[len(old) :])
    return new == old


@pytest.mark.parametrize("version", [2, 3, 4, 5, 6])
def test_a_later_model_opens_whole(tmp_path, version):
    text = gzip.decompress((STORED / f"model_v{version}.json.gz").read_bytes())
    (tmp_path / "model.json").write_bytes(text)
    nemo_reco.write_model(nemo_reco.read_model(tmp_path / "model.json"), tmp_path / "again.json")
    stored, again = json.loads(text), json.loads((tmp_path / "again.json").read_bytes())
    assert stored["format_version"] == version and "gsf shower" in stored["vertex"]["error_scales"]
    regressions = {
        "track_score": stored["vertex"].pop("track_score", None),
        "multiplicity": stored.pop("multiplicity", None),
    }
    for name, row in regressions.items():  # each is now a network of one layer, with its bias last
        assert not row or again["learners"][name] == [[[[*row[1:], row[0]]]]]
    assert version > 5 or regressions["track_score"]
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
    trials = sum(job["metadata"]["spare_trials"] for job in results.metadata["inputs"])
    assert trials > 0
    wanted = weight / energy**2 / (trials + results.events["n_thrown"].sum())
    np.testing.assert_allclose(nemo_reco.event_rates(results, lambda gev, _: gev**-2), wanted)


def test_a_watchers_journal_is_read():
    journal = Journal(STORED / "journal_v1.jsonl")
    assert journal.totals["n_events"] == 4 and set(journal.stamps) == {"a.h5", "b.h5", "bad.h5"}


def assert_holds_all_of(copy_path, stored_path):
    """Every column with its values, and every root attribute with all its entries."""
    with h5py.File(copy_path) as copy, h5py.File(stored_path) as stored:
        names = []
        stored.visit(names.append)
        for name in (name for name in names if isinstance(stored[name], h5py.Dataset)):
            for column in stored[name].dtype.names or [...]:
                now, then = copy[name][column], stored[name][column]
                if then.dtype.kind == "f":  # angles are worked out again from the directions
                    np.testing.assert_allclose(now, then, rtol=1e-14, err_msg=name)
                else:
                    np.testing.assert_array_equal(now, then, name)
        for name, value in stored.attrs.items():
            if str(value).startswith(("{", "[")):
                assert holds(json.loads(copy.attrs[name]), json.loads(value)), name


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.glob("*.h5")))
def test_a_stored_file_loses_nothing_when_it_is_read_and_written(name, tmp_path):
    if name.startswith("events"):
        nemo_reco.write_events(nemo_reco.read_events(STORED / name), tmp_path / name)
    else:
        alone = shutil.copy(STORED / name, tmp_path / "alone.h5")  # or its paths would follow it
        nemo_reco.write_results(nemo_reco.read_results(alone), tmp_path / name)
    assert_holds_all_of(tmp_path / name, STORED / name)


def test_a_telescope_file_gives_the_detector_that_its_release_simulated():
    now = nemo_reco.read_detector(STORED / "telescope_v1.toml")
    then = nemo_reco.read_events(STORED / "events_v1_atmospheric.h5").detector
    for column in ("pmt_id", "module_id", "string_id", "position", "direction"):
        np.testing.assert_allclose(getattr(now, column), getattr(then, column), atol=1e-5)
    for part in ("site", "module", "water", "trigger"):
        assert getattr(now, part) == getattr(then, part), part
    assert (len(now), now.module.singles_rate_hz, now.trigger.min_modules) == (420, 20_000, 5)


def test_stored_simulations_keep_their_rates_and_their_miscalibration(tmp_path):
    muons = nemo_reco.read_events(STORED / "events_v1_atmospheric.h5")
    rates_hz = nemo_reco.event_rates(nemo_reco.reconstruct(muons))
    assert rates_hz.sum() == pytest.approx(0.269, abs=0.001)

    path = STORED / "events_v1_neutrinos.h5"
    assert "2 ns for a string" in invoke("run", path, "-o", tmp_path / "fitted.h5").stdout
    results = nemo_reco.read_results(tmp_path / "fitted.h5")
    wanted = results.events["weight"] / results.events["n_thrown"].sum()
    np.testing.assert_allclose(nemo_reco.event_rates(results, lambda gev, _: 1 + 0 * gev), wanted)


def test_a_stored_run_keeps_its_health_and_its_measured_errors(tmp_path):
    """Its strings were off by 4 ns and 1 m. String 3 was dead, and string 7 was 40 ns late."""
    path = STORED / "tracks_v1_health.h5"
    assert invoke("merge", path, "-o", tmp_path / "merged.h5").exit_code == 0
    for result_path in (path, tmp_path / "merged.h5"):
        health = nemo_reco.read_results(result_path).metadata["health"]
        assert (health["silent_strings"], health["mistimed_strings"]) == ([3], [7])
        assert health["resolution_deg"] == pytest.approx(0.58, abs=0.01)
        assert health["model_fits"] and health["event_rate_hz"] == 0.5
        assert "3.2 ns for a string" in invoke("info", result_path).stdout
    assert invoke("study", path, "-o", tmp_path / "shift").exit_code == 0
    assert (
        "string 7 is about 36 ns late" in (tmp_path / "shift/index.html").read_text("utf-8").lower()
    )


@pytest.mark.parametrize("name", ["tracks_v1", "tracks_v1_selection", "tracks_v1_health"])
def test_an_old_result_loses_nothing_of_its_record(name):
    metadata = nemo_reco.read_results(STORED / f"{name}.h5").metadata
    with h5py.File(STORED / f"{name}.h5") as file:
        for key in set(file.attrs) - {"format", "format_version", "seconds", "version", "command"}:
            assert holds(metadata[key], json.loads(file.attrs[key])), key


def test_a_stored_pointing_gives_its_rotation_and_error():
    assert read_rotation(str(STORED / "pointing_v1.json")) == pytest.approx((0.97, 0.14), abs=0.005)


def test_a_stored_run_keeps_its_conditions_and_its_neutrinos(tmp_path):
    """It was simulated with the stored settings: a growing current, and a slip of string 5."""
    settings = read_settings(STORED / "simulate_v1_conditions.toml", nemo_reco.SimulationSettings)
    assert settings.conditions.bend_m == (0, 8) and settings.miscalibration.rotation_deg == 1
    path = STORED / "tracks_v1_conditions.h5"
    assert invoke("merge", path, "-o", tmp_path / "merged.h5").exit_code == 0
    for results in map(nemo_reco.read_results, (path, tmp_path / "merged.h5")):
        assert results.conditions["bend_x_m"][[0, -1]] == pytest.approx([0.69, 6.36], abs=0.01)
        late = results.to_pandas(table="string_conditions").query("offset_ns > 40")
        assert set(late["string_id"]) == {5}
        assert (results.neutrinos["neutrino_score"] > 0.5).sum() == 135


def test_a_stored_source_keeps_its_place_and_its_journal():
    source = nemo_reco.read_events(STORED / "events_v1_source.h5")
    assert source.metadata["simulation"]["settings"]["source"]["ra_deg"] == 83.87
    assert nemo_reco.event_rates(source, lambda gev, _: gev**-2).all()
    assert Journal(STORED / "journal_v1_conditions.jsonl").totals["n_events"] == 3
