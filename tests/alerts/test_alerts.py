"""Notices and their maps."""

import base64
import json
import os
import tracemalloc
from dataclasses import replace
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from astropy.table import Table
from check_alerts import EVERYTHING, alerts_by_row, credible_level
from helpers import invoke
from referencing import Registry, Resource

import nemo_reco
from nemo_reco._support.arrays import vectors
from nemo_reco.alerts.alerting import Alerter
from nemo_reco.alerts.naming import names_of
from nemo_reco.alerts.notice import SCHEMA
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
    assert [notice["ra"], notice["dec"]] == pytest.approx(
        np.degrees([track["ra"], track["dec"]]), abs=5e-5
    )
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
    is_rated = np.isin(np.arange(len(results)), [one.row for one in rated])
    atmospheric_hz = nemo_reco.event_rates(results, "atmospheric", selection=is_rated).sum()
    estimates = [one.rating["far"] for one in rated if not one.rating["is_bound"]]
    assert 1 <= max(estimates) / atmospheric_hz < 1.7
    least, most = (rated[k].notice_and_map()[0] for k in (0, -1))
    assert least["p_astro"] < 0.05 < most["p_astro"] and most["far"] < least["far"] / 30
    assert most["is_bound"] and "lower bound" in most["additional_info"]
    assert most["direction_of"] == "neutrino" and is_eligible(tracks)[is_rated].all()


def notices(folder):
    return {path.stem: json.loads(path.read_text()) for path in Path(folder).glob("*.json")}


def with_columns(results, **columns):
    return replace(results, events=results.events | {k: np.array(v) for k, v in columns.items()})


def with_tracks(results, **columns):
    tracks = results.tracks["gsf"].copy()
    for name, values in columns.items():
        tracks[name] = values
    return replace(results, tracks={"gsf": tracks})


@pytest.fixture(scope="module")
def three(results, bright):
    return results[bright.event_id]


@pytest.mark.parametrize(
    "columns",
    [{"run_id": [1, 2, 3]}, {"sub_event": [0, 1, 2]}, {"utc_ns": [0, 10**7, 10**8]}, {}],
    ids=lambda columns: "".join(columns),
)
def test_events_with_one_id_in_one_second_each_get_their_own_alert(three, columns, tmp_path):
    alike = {"event_id": [7] * 3, "utc_s": [1_800_000_000] * 3, "utc_ns": [0] * 3}
    nemo_reco.write_alerts(with_columns(three, **alike | columns), tmp_path)
    written = notices(tmp_path).values()
    assert len({notice["id"][0] for notice in written}) == 3
    energies = [notice["muon_energy_gev"] for notice in written]
    assert sorted(energies) == sorted(three.tracks["gsf"]["energy"])


def test_an_event_counts_once_and_two_that_cannot_be_told_apart_are_refused(three, tmp_path):
    assert len(nemo_reco.write_alerts([three, three[1:]], tmp_path)) == 3
    label = {name: three.events[name][:1] for name in ("event_id", "utc_s", "utc_ns")}
    with pytest.raises(nemo_reco.InputError, match="run_id"):
        nemo_reco.write_alerts([three[:1], with_columns(three[1:2], **label)], tmp_path / "none")


@pytest.fixture(scope="module")
def history(three, tmp_path_factory):
    """Three alerts, of which a second fit changes one and finds one too faint."""
    folder, energy = tmp_path_factory.mktemp("alerts"), three.tracks["gsf"]["energy"]
    nemo_reco.write_alerts(three, folder)
    first = notices(folder)
    second = with_tracks(three, energy=[energy[0], 2 * energy[1], 1e3])
    with pytest.raises(nemo_reco.InputError, match="--overwrite"):
        nemo_reco.write_alerts(second, folder, overwrite=False)
    assert notices(folder) == first
    nemo_reco.write_alerts(second, folder)
    return folder, first


def test_a_changed_fit_gets_an_update_or_a_retraction(three, history):
    folder, first = history
    same, changed, gone = names = names_of(three.events)
    now = notices(folder)
    assert [(now[k]["alert_type"], now[k]["record_number"]) for k in names] == [
        *(("initial", 1), ("update", 2), ("retraction", 2))
    ]
    assert now[same] == first[same] and all(now[k]["id"] == first[k]["id"] for k in names)
    assert now[changed]["muon_energy_gev"] == 2 * first[changed]["muon_energy_gev"]
    assert "ra" not in now[gone] and [*folder.glob(f"{gone}.*")] == [folder / f"{gone}.json"]
    assert notices(folder / "superseded") == {f"{k}_record1": first[k] for k in (changed, gone)}


def test_a_higher_threshold_retracts_nothing(three, tmp_path):
    nemo_reco.write_alerts(three[:1], tmp_path)
    first = notices(tmp_path)
    nemo_reco.write_alerts(three[:1], tmp_path, min_energy_gev=1e10)
    assert notices(tmp_path) == first
    nemo_reco.write_alerts(three[:1], tmp_path, min_energy_gev=1e10, mission="NEMO")
    assert [notice["alert_type"] for notice in notices(tmp_path).values()] == ["update"]


def test_the_notices_follow_gcns_schema(results, three, history, tmp_path):
    if not (folder := os.environ.get("GCN_SCHEMA")):
        pytest.skip("GCN_SCHEMA is not set")
    schemas = [json.loads(path.read_text()) for path in Path(folder).rglob("*.schema.json")]
    registry = Registry().with_resources((s["$id"], Resource.from_contents(s)) for s in schemas)
    validator = jsonschema.Draft202012Validator({"$ref": SCHEMA}, registry=registry)
    options = {"mission": "NEMO", "tense": "current", "map_url": "https://example.org/maps"}
    nemo_reco.write_alerts(three[:1], tmp_path, expected=results, **options)
    (rated,) = notices(tmp_path).values()
    for notice in (rated, *notices(history[0]).values()):
        validator.validate(notice)
    assert "far" in rated and not validator.is_valid(rated | {"alert_type": "correction"})


def test_a_broker_can_get_the_map(three, tmp_path):
    (path,) = nemo_reco.write_alerts(three[:1], tmp_path)
    map_file = base64.b64decode(notices(tmp_path)[path.stem]["healpix_file"])
    assert map_file == path.with_suffix(".fits").read_bytes() and len(map_file) < 500_000
    nemo_reco.write_alerts(three[:1], tmp_path, map_url="https://example.org/maps/")
    notice = notices(tmp_path)[path.stem]
    assert notice["healpix_url"] == f"https://example.org/maps/{path.stem}.fits"
    assert "healpix_file" not in notice
    with pytest.raises(nemo_reco.InputError, match="https://"):
        nemo_reco.write_alerts(three[:1], tmp_path, map_url="maps")


def test_the_sharpest_map_can_be_flattened_and_keeps_its_probability(three, tmp_path):
    import mhealpy

    sharp = with_tracks(three[:1], angular_error=5e-5, angular_error_90=8e-5)
    (path,) = nemo_reco.write_alerts(sharp, tmp_path)
    notice, table = json.loads(path.read_text()), Table.read(path.with_suffix(".fits"))
    sky = mhealpy.HealpixMap(np.array(table["PROBDENSITY"]), np.array(table["UNIQ"]), density=True)
    assert sky.order == table.meta["MOCORDER"] == 11 and sky.is_mesh_valid()
    probability = sky.data * sky.pixarea(np.arange(sky.npix)).value
    assert probability.sum() == pytest.approx(1) and np.sort(probability)[-4:].sum() > 0.97
    polar, ra = np.degrees(sky.pix2ang(int(np.argmax(sky.data))))
    assert (ra, 90 - polar) == pytest.approx((notice["ra"], notice["dec"]), abs=0.06)
    assert notice["ra_dec_error"] == pytest.approx(np.degrees(8e-5), rel=0.05)


def test_a_killed_command_goes_on_in_flat_memory(results, tmp_path):
    nemo_reco.write_results(results[:20], tmp_path / "a.reco.h5")
    arguments = "alert", tmp_path / "a.reco.h5", "-o", tmp_path / "out", "--min-energy", 0
    assert invoke(*arguments).exit_code == 0
    paths = sorted((tmp_path / "out").iterdir())
    for path in paths[6:]:
        path.unlink()
    kept = [path.read_bytes() for path in paths[:6]]
    tracemalloc.start()
    assert invoke(*arguments).exit_code == 0
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    assert sorted((tmp_path / "out").iterdir()) == paths and len(paths) > 24
    assert kept == [path.read_bytes() for path in paths[:6]] and peak_mb < 15


def test_what_is_missing_is_named(results, bright, tmp_path):
    one, chosen = results[bright.event_id[:1]], int(bright.event_id[0])
    undated = replace(one, events={"event_id": one.events["event_id"]})
    nowhere = replace(one, metadata={})
    for given, cure in [(undated, "--date"), (nowhere, "--site")]:
        with pytest.raises(nemo_reco.InputError, match=cure):
            nemo_reco.write_alerts(given, tmp_path / "none")
    assert not (tmp_path / "none").exists()
    (path,) = nemo_reco.write_alerts(undated, tmp_path, event=chosen, date="2023-02-13 02:16+01:00")
    assert path.name == f"20230213T011600000_{chosen}.json"


def test_km3_230213a_qualifies(outside_data, tmp_path):
    fitted = tmp_path / "event.reco.h5"
    invoke("run", outside_data / "km3-230213a/KM3-230213A_allhits.root", "-o", fitted)
    options = "--site", "arca", "--rotation", 1.35, "--pointing-error", 1.5
    assert invoke("alert", fitted, "-o", tmp_path / "out", *options).exit_code == 0
    (notice,) = notices(tmp_path / "out").values()
    assert (notice["ra"], notice["dec"]) == pytest.approx((94.3, -7.8), abs=0.4)
    assert notice["ra_dec_error"] == pytest.approx(2.2, abs=0.15)
    assert invoke("alert", fitted, "-o", tmp_path / "plain", "--site", "arca").exit_code == 0
    (plain,) = notices(tmp_path / "plain").values()
    assert plain["ra_dec_error"] == pytest.approx(notice["ra_dec_error"], rel=0.01)
    assert np.hypot(plain["ra"] - 94.3, plain["dec"] + 7.8) < plain["ra_dec_error"]
    assert plain["id"] == notice["id"] and plain["systematic_included"]
