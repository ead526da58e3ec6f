"""The watcher, with files that arrive as they do on a real disk."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import invoke

import nemo_reco
from nemo_reco.alerts.journal import Journal

IN, OUT = Path("in"), Path("out")


@pytest.fixture(scope="module")
def bright():
    source = {"energy_min_gev": 1e6, "energy_max_gev": 3e6, "margin_m": 20, "zenith_min_deg": 110}
    return nemo_reco.simulate(4, seed=5, jobs=1, settings={"source": source})


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    IN.mkdir()
    # Drawing takes most of the time.
    monkeypatch.setattr("nemo_reco.alerts.watcher.write_picture", lambda _, path: path.touch())
    monkeypatch.setattr("nemo_reco.alerts.watcher.charts_of", lambda _: {})


def watch(*options, output=OUT):
    done = invoke("watch", IN, "-o", output, "--once", "--settle", 0.02, "-j", 1, *options)
    assert done.exit_code == 0, done.output
    return done.output


def notices():
    return [json.loads(path.read_text()) for path in sorted(OUT.glob("alerts/*.json"))]


def kinds():
    return sorted((notice["alert_type"], notice["record_number"]) for notice in notices())


def totals():
    found = Journal(OUT / "journal.jsonl").totals
    return [found[key] for key in ("n_files", "n_events", "n_alerts")]


def table_of(event):
    hits = {"time": event.time, "pmt_id": event.detector.pmt_id[event.pmt], "charge": event.charge}
    return pd.DataFrame(hits | {"event_id": 5, "utc_s": 1_800_000_050}).sort_values("time")


def test_it_waits_skips_and_tries_again(bright):
    nemo_reco.write_events(bright[:1], IN / "a.h5")
    for k in (1, 2):
        nemo_reco.write_events(bright[k], f"{k}.h5")
    second, third = (Path(f"{k}.h5").read_bytes() for k in (1, 2))
    (IN / "b.h5").write_bytes(second[:5000])
    (IN / "notes.md").write_text("nothing of note")
    with Path("elsewhere.h5").open("wb") as unfinished:
        unfinished.write(third[:9000])
        unfinished.flush()
        (IN / "c.h5").symlink_to("../elsewhere.h5")
        os.link("elsewhere.h5", IN / "d.h5")
        said = watch()
        assert "a.h5: 1 events" in said and "Skipped" in said
        assert said.count("is still being written") == 2 or sys.platform != "linux"
        assert "Skipped" not in watch()
        unfinished.write(third[9000:])
    (IN / "b.h5").write_bytes(second)
    said = watch()
    assert "a.h5" not in said and "b.h5: 1 events" in said and "c.h5: 1 events" in said
    assert kinds() == [("initial", 1)] * 3 and totals() == [3, 3, 3]
    page = (OUT / "index.html").read_text(encoding="utf-8")
    assert "Latest candidates" in page and "Skipped" not in page


@pytest.mark.parametrize("name_of_whole", ["run.csv", "whole.csv"])
def test_the_notice_of_half_a_file_is_updated(bright, name_of_whole):
    table = table_of(bright[3])
    table[: len(table) // 2].to_csv(IN / "run.csv", index=False)
    watch("--geometry", "nemo")
    (first,) = notices()
    table.to_csv(IN / name_of_whole, index=False)
    watch("--geometry", "nemo")
    (second,) = notices()
    fit = nemo_reco.read_results((OUT / name_of_whole).with_suffix(".reco.h5")).tracks["gsf"]
    assert second["muon_energy_gev"] == fit["energy"][0] != first["muon_energy_gev"]
    assert kinds() == [("update", 2)] and second["id"] == first["id"] and totals() == [1, 1, 1]
    assert (OUT / "index.html").read_text("utf-8").count("<td>5</td>") == 1

    table[: len(table) // 3].to_csv(IN / "a_third.csv", index=False)
    assert "the fuller one counts" in watch("--geometry", "nemo") and notices() == [second]


def test_an_event_that_is_gone_or_no_candidate_is_retracted(bright):
    nemo_reco.write_events(bright[:3], IN / "a.h5")
    watch()
    is_second = np.repeat([False, True], bright[:2].n_hits)
    backwards = np.where(is_second, bright[:2].time.max() - bright[:2].time, bright[:2].time)
    nemo_reco.write_events(replace(bright[:2], time=backwards), IN / "a.h5")
    assert "2 retracted" in watch()
    assert [kind for kind, _ in kinds()].count("retraction") == 2 and totals() == [1, 2, 1]
    assert (OUT / "index.html").read_text("utf-8").count("Retracted") == 2


def test_a_file_counts_once_under_any_name(bright):
    nemo_reco.write_events(bright[:2], IN / "m.h5")
    watch()
    first = notices()
    shutil.copy(IN / "m.h5", IN / "copy.h5")
    os.link(IN / "m.h5", IN / "link.h5")
    assert watch().count("done already, as m.h5") == 2
    (IN / "m.h5").rename(IN / "renamed.h5")
    (IN / "copy.h5").touch()
    assert "events" not in watch() and not watch()
    assert notices() == first and totals() == [1, 2, 2] and len([*OUT.glob("*.reco.h5")]) == 1


@pytest.mark.parametrize("aside", ["in/run1.h5", "run1.h5"])
@pytest.mark.parametrize("is_seen_between", [False, True])
def test_a_name_that_is_used_again_costs_no_alert_and_no_result(bright, aside, is_seen_between):
    nemo_reco.write_events(bright[:1], IN / "current.h5")
    watch()
    (IN / "current.h5").rename(aside)
    if is_seen_between:
        watch()
    nemo_reco.write_events(bright[1:3], IN / "current.h5")
    watch()
    assert [kind for kind, _ in kinds()].count("retraction") == 0 and totals() == [2, 3, 3]
    assert sorted(len(nemo_reco.read_results(path)) for path in OUT.glob("*.reco.h5")) == [1, 2]


def test_events_that_are_fitted_again_do_not_count_twice_in_the_calibration(muons):
    for count in (5, 10, 15, 20):
        nemo_reco.write_events(muons[:count], IN / "a.h5")
        watch("--min-energy", 1e12)
    for mission in "AB":
        watch("--min-energy", 1e12, "--mission", mission)
    plain = nemo_reco.reconstruct(muons[:20], jobs=1).tracks["gsf"]["energy"]
    np.testing.assert_array_equal(
        nemo_reco.read_results(OUT / "a.reco.h5").tracks["gsf"]["energy"], plain
    )


def test_a_corrected_file_under_another_name_updates_and_fewer_rows_retract_nothing(bright):
    nemo_reco.write_events(bright[:2], IN / "a.h5")
    watch()
    (IN / "a.h5").unlink()
    tilted = bright[:2].time + 0.02 * bright[:2].hit_position[:, 0]
    nemo_reco.write_events(replace(bright[:2], time=tilted), IN / "b.h5")
    watch()
    assert kinds() == [("update", 2)] * 2
    watch("--max-events", 1)
    assert "retraction" not in dict(kinds())


def test_other_options_are_applied_to_what_was_done_and_to_what_failed(bright):
    nemo_reco.write_events(bright[:1], IN / "a.h5")
    table_of(bright[1]).to_csv(IN / "b.csv", index=False)
    assert "--geometry" in watch("--site", "orca")
    (wrong,) = notices()
    assert "options have changed" in watch("--site", "nemo", "--geometry", "nemo")
    assert kinds() == [("initial", 1), ("update", 2)]
    right = next(notice for notice in notices() if notice["id"] == wrong["id"])
    fit = nemo_reco.read_results(OUT / "a.reco.h5").tracks["gsf"]
    assert right["ra"] == pytest.approx(np.degrees(fit["ra"][0]), abs=1e-3) != wrong["ra"]
    assert not watch("--site", "nemo", "--geometry", "nemo", "--chunk-size", 7)
    watch("--site", "nemo", "--geometry", "nemo", "--mission", "NEMO")
    assert [notice["mission"] for notice in notices()] == ["NEMO"] * 2


def test_no_name_ends_it_or_shows_a_folder(bright, tmp_path):
    names = [f"{'a' * 250}.h5", os.fsdecode(b"b\xff.h5"), "z.h5"]
    for k, name in enumerate(names):
        nemo_reco.write_events(bright[k], "made.h5")
        Path("made.h5").rename(IN / name)
    (IN / "bad.h5").write_text("junk")
    watch()
    journal = Journal(OUT / "journal.jsonl")
    assert {*journal.errors, *journal.fitted} == {*names, "bad.h5"} and "z.h5" in journal.fitted
    for path in filter(Path.is_file, OUT.rglob("*")):
        assert tmp_path.name.encode() not in path.read_bytes(), path


def test_nothing_of_the_users_is_replaced(bright):
    nemo_reco.write_events(bright[:1], IN / "a.h5")
    mine = nemo_reco.reconstruct(bright[1:], jobs=1)
    for name in ("index.html", "a.reco.h5", "journal.jsonl"):
        (folder := Path(f"with_{name}")).mkdir()
        if name.endswith(".h5"):
            nemo_reco.write_results(mine, folder / name)
        else:
            (folder / name).write_text('{"mine": 1}\n')
        before = (folder / name).read_bytes()
        done = invoke("watch", IN, "-o", folder, "--once")
        assert done.exit_code == 2 and name in done.output
        assert (folder / name).read_bytes() == before
    watch()
    nemo_reco.write_results(mine, OUT / "b.reco.h5")
    nemo_reco.write_events(bright[1], IN / "b.h5")
    watch()
    assert [len(nemo_reco.read_results(OUT / f"{k}.reco.h5")) for k in ("b", "b.h5")] == [3, 1]


def test_a_killed_watcher_loses_nothing_and_is_alone(bright, tmp_path, request):
    folder = tmp_path / "in"
    for k in range(3):
        nemo_reco.write_events(bright[k], folder / f"{k}.h5")
    arguments, alerts = ("watch", folder, "-o", tmp_path / "out"), tmp_path / "out/alerts"

    def started_until(condition):
        # A shell's background job ignores SIGINT, and its children would too.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        process = subprocess.Popen([sys.executable, "-m", "nemo_reco", *arguments])
        signal.signal(signal.SIGINT, before)
        request.addfinalizer(process.kill)
        end = time.monotonic() + 120
        while not condition() and process.poll() is None and time.monotonic() < end:
            time.sleep(0.01)
        return process

    first = started_until(lambda: any(alerts.glob("*.json")))
    first.send_signal(signal.SIGSTOP)
    refused = invoke(*arguments, "--once")
    first.kill()
    first.wait()
    assert refused.exit_code == 2 and "another watcher" in refused.output
    early = {path: path.read_bytes() for path in alerts.glob("*.json")}
    second = started_until(lambda: len([*alerts.glob("*.png")]) == 3)
    second.send_signal(signal.SIGINT)
    assert second.wait(60) == 130 and "Stopped" in (tmp_path / "out/index.html").read_text("utf-8")
    assert len([*alerts.iterdir()]) == 9 and len([*alerts.parent.glob("*.reco.h5")]) == 3
    assert early and all(path.read_bytes() == content for path, content in early.items())
    assert not [*alerts.parent.glob("*.partial")]
    assert all(path.stat().st_size > 50_000 for path in OUT.glob("displays/*"))
    assert len([*OUT.glob("displays/*")]) == 3
