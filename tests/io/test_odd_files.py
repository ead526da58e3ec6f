"""Files as other programs and people write them."""

import subprocess
import sys
import warnings

import h5py
import numpy as np
import pandas
import pytest
from known_files import locate

import nemo_reco
from nemo_reco.io.detectors.corrected import write_corrected
from nemo_reco.io.detectors.registry import read_channel_map
from nemo_reco.tables.alignment import Alignment, layout_columns
from nemo_reco.telescope.layout import Layout

PLACE = {f"{k}_{axis}": float(axis == "z") for k in ("pos", "dir") for axis in "xyz"}
PLACE["group_id"] = 0


def table(*rows):
    return np.rec.fromrecords([tuple(row.values()) for row in rows], names=list(rows[0]))


def km3pipe_events(path, particles):
    hits = ({"pos_z": 9.0 * k, "dom_id": k + 1, "time": 40.5 * k} for k in range(8))
    with h5py.File(path, "w") as file:
        file["event_info"] = table({"group_id": 0, "event_id": 1})
        file["hits"] = table(*(PLACE | {"channel_id": 0, "tot": 26} | hit for hit in hits))
        file["reco/best_jshower"] = table(PLACE | {"t": 0.0, "E": 20.0, "likelihood": 50.0})
        file["mc_tracks"] = table(*(PLACE | {"time": 0.0} | one for one in particles))
    return nemo_reco.read_events(path)


def test_a_best_shower_is_read_and_an_unknown_current_noted(tmp_path):
    particles = [{"pdgid": 16, "energy": gev} for gev in (30.0, 12.0)]
    events = km3pipe_events(tmp_path / "a.h5", particles)
    assert events.other_showers["jpp"]["energy"] == 20
    assert any("current" in note for note in events.metadata["notes"])


def test_placeholders_in_the_truth_are_nan(tmp_path):
    blank = dict.fromkeys(("energy", "pos_x", "pos_y", "pos_z"), -1.0)
    truth = km3pipe_events(tmp_path / "a.h5", [{"pdgid": 13} | blank]).truth
    assert np.isnan([truth[name] for name in blank]).all() and truth["dir_z"] == 1


@pytest.mark.parametrize(
    ("place", "latitude", "n_warnings"),
    [
        ("33N 587600 4016800", 36.3, 0),
        ("33S 587600 4016800", 36.3, 1),
        ("56H 400000 6200000", -34.3, 0),
        ("56S 400000 6200000", -34.3, 0),
    ],
)
def test_a_utm_letter_may_be_a_band(place, latitude, n_warnings, tmp_path):
    text = f"1 v2\n0 999999999\nUTM WGS84 {place} -3450\n1\n1 1 1 1\n1 0 0 100 0 0 -1 0\n"
    (tmp_path / "a.detx").write_text(text)
    with warnings.catch_warnings(record=True, action="always") as said:
        site = nemo_reco.read_detector(tmp_path / "a.detx").site
    assert site.latitude_deg == pytest.approx(latitude, abs=0.05) and len(said) == n_warnings


def rewritten(source, path):
    stated = read_channel_map(source)
    layout = Layout.of(stated.detector)
    ids = np.unique(layout.string_id)
    strings = {"string_id": ids} | dict.fromkeys(("offset_ns", "lean_x_m", "lean_y_m"), 0.0 * ids)
    modules = layout_columns(layout) | {"offset_ns": np.zeros(len(layout.module_id))}
    write_corrected(stated, Alignment(strings, modules, {}), path)
    return path


def test_a_written_detector_keeps_its_header_and_its_site(tmp_path):
    source = locate("detx/detx_v5.detx")
    lines = source.read_text().splitlines()
    header = lines[: sum(line.startswith("#") for line in lines) + 3]
    written = rewritten(source, tmp_path / "a.detx").read_text().splitlines()
    assert [line.split() for line in written[1 : len(header) + 1]] == [k.split() for k in header]
    site = nemo_reco.read_detector(rewritten("orca", tmp_path / "b.detx")).site
    assert site == pytest.approx(nemo_reco.read_detector("orca").site, abs=1e-3)


@pytest.mark.parametrize(("column", "of_dead"), [("disabled", 1), ("Dead", 1), ("active", 0)])
def test_a_table_marks_dead_pmts_in_its_own_words(column, of_dead, tmp_path):
    names = ["sensor_pos_x", "sensor_pos_y", "sensor_pos_z"]
    frame = pandas.DataFrame(20.0 * np.arange(12).reshape(4, 3), columns=names)
    frame = frame.assign(pmt_id=range(4), **{column: [of_dead, *[1 - of_dead] * 3]})
    frame.index = pandas.MultiIndex.from_frame(frame[names], names=list("xyz"))
    frame.to_parquet(tmp_path / "pmts.parquet")
    with warnings.catch_warnings(action="error", category=nemo_reco.InputWarning):
        detector = nemo_reco.read_detector(tmp_path / "pmts.parquet")
    assert detector.enabled.tolist() == [False, True, True, True]


@pytest.mark.parametrize("far", ["90000", "1e300"])
def test_places_are_in_metres(far, tmp_path):
    (tmp_path / "a.toml").write_text(f"places_m = [[0, 0], [{far}, 0]]\nmodules = 18\n")
    with pytest.raises(nemo_reco.InputError, match="places_m"):
        nemo_reco.read_detector(tmp_path / "a.toml")


def test_files_without_tables_of_text_need_neither_pandas_nor_astropy(muons, write_events):
    code = """if True:
        import sys, nemo_reco
        nemo_reco.read_events(sys.argv[1], "nemo"), nemo_reco.read_events(*sys.argv[2:])
        print({"pandas", "astropy"} & set(sys.modules))
    """
    files = (
        write_events(muons),
        *map(locate, ["offline/km3net_offline.root", "detx/km3net_offline.detx"]),
    )
    line = [sys.executable, "-W", "ignore", "-c", code, *files]
    assert subprocess.check_output(line, text=True).strip() == "set()"
