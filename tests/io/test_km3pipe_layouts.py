"""The layouts that km3pipe's converters write, built here from ROOT files, against those files."""

import warnings

import awkward as ak
import h5py
import numpy as np
import pandas
import pytest
import uproot
from helpers import invoke
from known_files import locate

import nemo_reco
from nemo_reco._support.arrays import vectors

ORCA, SHOWERS, OLD = "offline/mcv6.0.gsg_muon*", "offline/mcv6.gsg_nue*", "offline/mcv5.1.genhen*"
DETECTORS = {ORCA: "detx/D_ORCA006*", OLD: "detx/KM3NeT_-00000001_20171212.detx"}
PLACE = {f"{vector}_{axis}": f"{vector}.{axis}" for vector in ("pos", "dir") for axis in "xyz"}
HITS = {"dom_id": "dom_id", "channel_id": "channel_id", "time": "t", "tot": "tot"}
STAMPS = {
    "mc_time": "mc_t",
    "frame_index": "frame_index",
    "timestamp": "t/t.fSec",
    "nanoseconds": "t/t.fNanoSec",
}
COUNT = 10


def tables_of(name, placed=True):
    with uproot.open(locate(name)) as file:
        tree = file["E/Evt"]

        def flat(prefix, members):
            lists = {
                column: tree[f"{prefix}/{prefix}.{member}"].array(entry_stop=COUNT)
                for column, member in members.items()
            }
            group = np.repeat(np.arange(COUNT), ak.num(lists["time"]))
            return {k: ak.flatten(v).to_numpy() for k, v in lists.items()} | {"group_id": group}

        info = {k: tree[v].array(entry_stop=COUNT, library="np") for k, v in STAMPS.items()}
        return {
            "event_info": info | {"group_id": np.arange(COUNT)},
            "hits": flat("hits", HITS | (PLACE if placed else {})),
            "mc_tracks": flat("mc_trks", PLACE | {"time": "t", "energy": "E", "pdgid": "type"}),
        }


def written(tables, path):
    with h5py.File(path, "w") as file:
        file.attrs["format_version"] = "5.1"
        for name, columns in tables.items():
            file[name] = np.rec.fromarrays(list(columns.values()), names=list(columns))
    return path


def original(name):
    return nemo_reco.read_events(locate(name), max_events=COUNT)


@pytest.mark.parametrize("name", DETECTORS)
@pytest.mark.parametrize("placed", [True, False])
def test_times_are_those_of_the_root_file_in_every_format(name, placed, tmp_path):
    tables, detector = tables_of(name, placed), None if placed else locate(DETECTORS[name])
    pandas.DataFrame(tables["hits"]).to_parquet(tmp_path / "hits.parquet")
    for path in (written(tables, tmp_path / "x.h5"), tmp_path / "hits.parquet"):
        with warnings.catch_warnings(action="error"):
            events = nemo_reco.read_events(path, detector)
        np.testing.assert_allclose(events.time, original(name).time, rtol=0, atol=1e-6)


def test_rounded_calibrated_times_do_not_get_their_t0_again(tmp_path):
    tables = tables_of(ORCA, placed=False)
    tables["hits"]["time"] = tables["hits"]["time"].round()
    events = nemo_reco.read_events(written(tables, tmp_path / "x.h5"), locate(DETECTORS[ORCA]))
    assert abs(events.time - original(ORCA).time).max() < 10


@pytest.mark.parametrize("name", [ORCA, SHOWERS])
@pytest.mark.parametrize("lacking", [[], ["frame_index"], ["frame_index", "timestamp"]])
def test_truth_needs_neither_status_nor_frame_index(name, lacking, tmp_path):
    tables = tables_of(name)
    tables["event_info"] = {k: v for k, v in tables["event_info"].items() if k not in lacking}
    truth = nemo_reco.read_events(written(tables, tmp_path / "x.h5")).truth
    for column, values in original(name).truth.items():
        # Without the generator's own, the inelasticity leaves out the nucleon's motion.
        limit = 0.01 if column == "inelasticity" else 1e-4
        np.testing.assert_allclose(truth[column], values, rtol=0, atol=limit, err_msg=column)


def test_quarks_are_not_geant3_muons(tmp_path):
    tables = tables_of(ORCA)
    types = tables["mc_tracks"]["pdgid"]
    is_hadron = ~np.isin(types, (13, 14))
    types[is_hadron] = 1 + np.arange(is_hadron.sum()) % 6
    truth = nemo_reco.read_events(written(tables, tmp_path / "x.h5")).truth
    np.testing.assert_array_equal(truth["energy"], original(ORCA).truth["energy"])


def test_truth_from_another_frame_is_dropped_and_counted(tmp_path):
    tables = tables_of(ORCA)
    tables["event_info"]["mc_time"][3] += 2e8
    events = nemo_reco.read_events(written(tables, tmp_path / "x.h5"))
    assert np.flatnonzero(np.isnan(events.truth["dir_x"])).tolist() == [3]
    summary = invoke("run", tmp_path / "x.h5").stdout
    assert "1 events have NaN as truth: their mc_time lies in another frame" in summary


def test_a_shower_fit_is_not_jpps_muon(tmp_path):
    jpp = original(ORCA).other_tracks["jpp"]
    best = {name: jpp[name] for name in (*PLACE, "time")} | {"group_id": np.arange(COUNT)}
    best["rec_type"] = np.where(np.arange(COUNT) == 2, 101, 4000)
    path = written(tables_of(ORCA) | {"reco/best_jmuon": best}, tmp_path / "x.h5")
    expected = np.where(best["rec_type"][:, None] == 101, np.nan, vectors(jpp, "dir"))
    found = nemo_reco.read_events(path).other_tracks["jpp"]
    np.testing.assert_allclose(vectors(found, "dir"), expected)


def test_info_describes_raw_hits_without_a_detector():
    result = invoke("info", locate("hdf5/mupage_ARCA.h5"))
    assert result.exit_code == 0
    assert "150 events" in result.stdout
    assert "taken as raw" in result.stdout
