"""Alerts, and the watcher that writes them."""

import json
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from check_alerts import EVERYTHING, alerts_by_row, credible_level
from helpers import invoke

import nemo_reco
from nemo_reco._support.arrays import vectors
from nemo_reco.alerts.alerting import Alerter
from nemo_reco.alerts.selection import is_eligible

SOURCE = {"kind": "neutrinos", "zenith_min_deg": 85, "energy_max_gev": 3e6, "margin_m": 150}


@pytest.fixture(scope="module")
def events():
    return nemo_reco.simulate(700, seed=5, settings={"source": SOURCE})


@pytest.fixture(scope="module")
def results(events):
    return nemo_reco.reconstruct(events)


@pytest.fixture(scope="module")
def bright(events, results):
    tracks = results.tracks["gsf"]
    return events[np.flatnonzero(tracks["neutrino_candidate"] & (tracks["energy"] > 1e5))[:3]]


def test_another_library_reads_the_map(results, bright, tmp_path):
    import mhealpy

    chosen = int(bright.event_id[0])
    (path,) = nemo_reco.write_alerts(results, tmp_path, event=chosen, pointing_error_deg=1.5)
    notice, table = json.loads(path.read_text()), Table.read(path.with_suffix(".fits"))
    sky = mhealpy.HealpixMap(np.array(table["PROBDENSITY"]), np.array(table["UNIQ"]), density=True)
    pixels = np.arange(sky.npix)
    assert sky.is_mesh_valid() and sky.data @ sky.pixarea(pixels).value == pytest.approx(1)
    polar, ra = np.degrees(sky.pix2ang(int(np.argmax(sky.data))))
    assert (ra, 90 - polar) == pytest.approx((notice["ra"], notice["dec"]), abs=0.2)
    track = results.tracks["gsf"][chosen]
    assert np.radians([notice["ra"], notice["dec"]]) == pytest.approx([track["ra"], track["dec"]])
    assert notice["ra_dec_error"] == pytest.approx(1.5 / 1.51 * 2.146, rel=0.04)
    assert notice["alert_tense"] == "test" and not {"far", "p_astro"} & set(notice)
    assert table.meta["ORDERING"] == "NUNIQ" and path.with_suffix(".png").stat().st_size > 5000


def test_the_regions_hold_the_neutrino(results):
    judged, expected = results[:300], results[300:]
    directions = vectors(judged.truth, "neutrino_dir")
    alerts = alerts_by_row(judged, Alerter(expected, EVERYTHING))
    levels = np.array([credible_level(alerts.pop(row), directions[row]) for row in [*alerts][:150]])
    assert len(levels) == 150
    assert np.mean(levels < 0.5) == pytest.approx(0.5, abs=0.12)
    assert np.mean(levels < 0.9) == pytest.approx(0.9, abs=0.07)


def test_a_rating_is_that_of_the_rates_and_says_when_it_is_a_bound(results):
    tracks = results.tracks["gsf"]
    alerts = [*alerts_by_row(results, Alerter(results, EVERYTHING)).values()]
    rated = sorted((one for one in alerts if "far" in one.rating), key=lambda k: k.track["energy"])
    atmospheric_hz = nemo_reco.event_rates(results, "atmospheric", selection=is_eligible(tracks))
    assert max(one.rating["far"] for one in rated) == pytest.approx(atmospheric_hz.sum(), rel=0.1)
    least, most = (json.loads(rated[k].notice_file()) for k in (0, -1))
    assert least["p_astro"] < 0.05 < most["p_astro"] and most["far"] < least["far"] / 30
    assert most["is_bound"] and "lower bound" in most["additional_info"]
    assert most["direction_of"] == "neutrino"


def test_what_is_missing_is_named(results, bright, tmp_path):
    one, chosen = results[bright.event_id[:1]], int(bright.event_id[0])
    undated = replace(one, events={"event_id": one.events["event_id"]})
    nowhere = replace(one, metadata={})
    for given, cure in [(undated, "--date"), (nowhere, "--site")]:
        with pytest.raises(nemo_reco.InputError, match=cure):
            nemo_reco.write_alerts(given, tmp_path / "none")
    assert not (tmp_path / "none").exists()
    (path,) = nemo_reco.write_alerts(undated, tmp_path, event=chosen, date="2023-02-13 02:16+01:00")
    assert path.name == f"20230213T011600_{chosen}.json"


def test_km3_230213a_qualifies(outside_data, tmp_path):
    fitted = tmp_path / "event.reco.h5"
    invoke("run", outside_data / "km3-230213a/KM3-230213A_allhits.root", "-o", fitted)
    options = "--site", "arca", "--rotation", 1.35, "--pointing-error", 1.5
    assert invoke("alert", fitted, "-o", tmp_path / "out", *options).exit_code == 0
    notice = json.loads((tmp_path / "out/20230213T011647_35656.json").read_text())
    assert (notice["ra"], notice["dec"]) == pytest.approx((94.3, -7.8), abs=0.4)
    assert notice["ra_dec_error"] == pytest.approx(2.2, abs=0.15)


def test_a_watcher_waits_skips_and_tries_again(bright, tmp_path):
    (folder := tmp_path / "in").mkdir()
    output = folder / "out"
    nemo_reco.write_events(bright, folder / "a.h5")
    whole = (folder / "a.h5").read_bytes()
    (folder / "b.h5").write_bytes(whole[:5000])
    (folder / "notes.md").write_text("nothing of note")

    def watch():
        done = invoke("watch", folder, "-o", output, "--once", "--settle", 0.05)
        assert done.exit_code == 0, done.output
        return done.output

    with (folder / "c.h5").open("wb") as unfinished:
        unfinished.write(whole[:9000])
        unfinished.flush()
        said = watch()
        assert "a.h5: 3 events" in said and "Skipped" in said
        assert "c.h5 is still being written" in said or sys.platform != "linux"
        written = {path: path.read_bytes() for path in output.glob("alerts/*")}
        assert len(written) == 9 and "Skipped" not in watch()
        unfinished.write(whole[9000:])
    (folder / "b.h5").write_bytes(whole)
    said = watch()
    assert "a.h5" not in said and "b.h5: 3 events" in said and "c.h5: 3 events" in said
    assert written == {path: path.read_bytes() for path in output.glob("alerts/*")}
    assert "Latest candidates" in (output / "index.html").read_text(encoding="utf-8")


def test_a_killed_watcher_loses_nothing_and_is_alone(bright, tmp_path, request):
    (folder := tmp_path / "in").mkdir()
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
