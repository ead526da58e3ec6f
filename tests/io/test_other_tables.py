"""The tables that people have: databases, nested files, odd columns and odd clocks."""

import gzip
import sqlite3
from contextlib import closing

import h5py
import numpy as np
import pandas
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from helpers import invoke, nemo_reco_command

import nemo_reco
from nemo_reco import InputError, InputWarning
from nemo_reco._support.arrays import vectors

UNIX_NS = 1_700_000_000_999_997_000  # these events straddle a second


def frame_of(events, names=("x", "y", "z", "t"), **more):
    columns = dict(zip(names, [*events.hit_position.T, events.time], strict=True))
    return pandas.DataFrame({"event_no": events.event_id.repeat(events.n_hits)} | columns | more)


def database(path, **tables):
    with closing(sqlite3.connect(path)) as connection:
        for name, frame in tables.items():
            frame.to_sql(name, connection, index=False)
    return path


def saved(frame, path):
    if path.suffix == ".db":
        return database(path, pulses=frame)
    if path.suffix == ".csv":
        frame.to_csv(path, index=False)
    else:
        getattr(frame, f"to_{path.suffix[1:]}")(path)
    return path


def assert_same_hits(events, muons):
    np.testing.assert_array_equal(events.event_id, muons.event_id)
    np.testing.assert_allclose(events.time, muons.time)
    np.testing.assert_allclose(events.hit_position, muons.hit_position)


def truth_tables(muons):
    """The hits' names and the truth, as GraphNeT has them for each source."""
    x, y, z = vectors(muons.truth, "dir").T
    polar, azimuth, lepton = np.arccos(z), np.arctan2(y, x), "primary_lepton_1_"
    return {
        "icecube": (
            ("dom_x", "dom_y", "dom_z", "dom_time"),
            {"zenith": np.pi - polar, "azimuth": azimuth + np.pi, "pid": 13, "energy": 1e4},
        ),
        "prometheus": (
            ("sensor_pos_x", "sensor_pos_y", "sensor_pos_z", "t"),
            {
                f"{lepton}direction_theta": polar,
                f"{lepton}direction_phi": azimuth,
                f"{lepton}type": -13.0,
                f"{lepton}energy": 1e4,
                "injection_zenith": 0.0,
            },
        ),
        "km3net": (
            ("pos_x", "pos_y", "pos_z", "t"),
            {"true_dir_x": x, "true_dir_y": y, "true_dir_z": z, "true_E": 1e4, "true_pdgid": 14},
        ),
    }


@pytest.mark.parametrize("source", ["icecube", "prometheus", "km3net"])
@pytest.mark.parametrize("layout", ["sqlite", "lists of records", "records of lists", "folder"])
def test_graphnet_files_give_hits_and_truth(muons, tmp_path, source, layout):
    names, columns = truth_tables(muons)[source]
    hits, truth = frame_of(muons, names), pandas.DataFrame({"event_no": muons.event_id} | columns)
    path = tmp_path / "data"
    if layout == "sqlite":
        database(path, pulses=hits, truth=truth[::-1])
    elif layout == "folder":
        for name, frame in {"pulses": hits, "truth": truth}.items():
            (path / name).mkdir(parents=True)
            is_first = frame.event_no.isin(muons.event_id[:2])
            frame[is_first].to_parquet(path / name / f"{name}_2.parquet")
            frame[~is_first].to_parquet(path / name / f"{name}_10.parquet")
    else:
        events = hits.groupby("event_no", sort=False)[list(names)]
        orient = "records" if layout == "lists of records" else "list"
        pulses = [rows.to_dict(orient) for _, rows in events]
        pq.write_table(pa.table({"total": pulses, "mc_truth": truth.to_dict("records")}), path)
    events = nemo_reco.read_events(path)
    assert_same_hits(events, muons)
    np.testing.assert_allclose(
        vectors(events.truth, "dir"), vectors(muons.truth, "dir"), atol=1e-12
    )
    np.testing.assert_array_equal(events.truth["energy"], 1e4)


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_a_database_is_only_read_and_a_name_stays_a_name(muons, tmp_path, journal):
    name, path = 'x"; DROP TABLE few; --', tmp_path / "odd ?#% name.db"
    database(path, few=frame_of(muons[:2]), other=frame_of(muons))
    with closing(sqlite3.connect(path)) as connection:
        connection.execute('ALTER TABLE other RENAME TO "x""; DROP TABLE few; --"')
        connection.execute(f"PRAGMA journal_mode = {journal}")
    before = path.read_bytes()
    with pytest.warns(InputWarning, match="--table chooses from: few"):
        assert_same_hits(nemo_reco.read_events(path), muons)
    assert_same_hits(nemo_reco.read_events(path, table=name), muons)
    assert len(nemo_reco.read_events(path, table="few")) == 2
    with pytest.raises(InputError, match="Did you mean 'few'"):
        nemo_reco.read_events(path, table="fw")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


@pytest.mark.parametrize("suffix", ["csv", "parquet", "feather", "db", "arrays", "h5"])
def test_whole_times_on_the_unix_clock_stay_exact(muons, write_events, tmp_path, suffix):
    whole = muons.time.round().astype(np.int64)
    if suffix == "arrays":
        ids, time = muons.event_id.repeat(muons.n_hits), (whole + UNIX_NS).view("M8[ns]")
        events = nemo_reco.events_from_arrays(ids, time, position=muons.hit_position)
    elif suffix == "h5":
        events = nemo_reco.read_events(write_events(muons, time=whole + UNIX_NS, truth={}))
    else:
        frame = frame_of(muons).assign(t=whole + UNIX_NS)
        events = nemo_reco.read_events(saved(frame, tmp_path / f"hits.{suffix}"))
    start_ns = (events.table["utc_s"] * 10**9 + events.table["utc_ns"]).repeat(events.n_hits)
    np.testing.assert_array_equal(start_ns + events.time.astype(np.int64), whole + UNIX_NS)


def test_a_unix_clock_that_was_once_a_float_is_refused(muons, tmp_path):
    frame = frame_of(muons).assign(t=muons.time + UNIX_NS)
    with pytest.raises(nemo_reco.InputError, match="in steps of"):
        nemo_reco.read_events(saved(frame, tmp_path / "hits.csv"))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "db"])
@pytest.mark.parametrize("placeholder", [-1, None])
def test_placeholders_are_as_if_the_column_were_missing(muons, tmp_path, suffix, placeholder):
    optional = ["charge", "tot", "string", "dom_id", "pmt_id", "trig", "dir_x", "dir_y", "dir_z"]
    frame = frame_of(muons, **dict.fromkeys(optional, placeholder))
    events = nemo_reco.read_events(saved(frame, tmp_path / f"filled.{suffix}"))
    clean = nemo_reco.read_events(saved(frame_of(muons), tmp_path / f"clean.{suffix}"))
    np.testing.assert_equal(vars(events.detector), vars(clean.detector))
    np.testing.assert_equal([events.charge, events.hit_columns], [clean.charge, {}])
    assert "taken as missing: charge, dir_x" in " ".join(events.metadata["notes"])


def test_units_are_converted_and_other_columns_are_named(muons, tmp_path):
    frame = frame_of(muons, ("x_meters", "yCm", "z (centimetres)", "t_usec"), rde=1.0)
    frame[["yCm", "z (centimetres)", "t_usec"]] *= [100, 100, 1e-3]
    path = saved(frame.assign(**{"charge [ADC]": 800}), tmp_path / "hits.csv")
    with pytest.warns(InputWarning, match=r"'charge \[ADC\]' is not read"):
        events = nemo_reco.read_events(path)
    assert_same_hits(events, muons)
    assert events.charge.max() == 1
    for command in ("info", "run"):
        assert "columns not read: rde, charge [ADC]" in invoke(command, path).stdout


@pytest.mark.parametrize("suffix", ["csv", "parquet", "feather"])
def test_tables_of_sensors(nemo, muons, tmp_path, suffix):
    frame = pandas.DataFrame(
        np.hstack([nemo.position, nemo.direction]), columns=["x", "y", "z", "nx", "ny", "nz"]
    ).assign(string=nemo.string_id, sensor_id=nemo.pmt_id % 72, enabled=-1)
    path = saved(frame, tmp_path / f"sensors.{suffix}")
    np.testing.assert_allclose(nemo_reco.read_detector(path).direction, nemo.direction, atol=1e-9)
    hits = frame_of(muons, string=nemo.string_id[muons.pmt], sensor_id=muons.pmt % 72)
    hits = saved(hits.drop(columns=list("xyz")), tmp_path / "hits.csv")
    assert_same_hits(nemo_reco.read_events(hits, path), muons)
    assert "5,832 PMTs" in invoke("info", path).stdout
    saved(frame.rename(columns={"nx": "qa_x", "ny": "qa_y", "nz": "qa_z"}), path)
    with pytest.warns(InputWarning, match="qa_x, qa_y, qa_z are not read"):
        nemo_reco.read_detector(path)


def test_a_layout_without_its_grid_names_the_missing_keys(tmp_path):
    (tmp_path / "layout.toml").write_text("tower_spacing_m = 100")
    with pytest.warns(InputWarning, match="towers_x = 1, towers_y = 1"):
        assert len(nemo_reco.read_detector(tmp_path / "layout.toml")) == 72


def test_sub_events_are_kept_apart(muons, tmp_path):
    row = np.arange(6).repeat(muons.n_hits)
    split = frame_of(muons, SubEventID=row % 2).assign(event_no=row // 2)
    events = nemo_reco.read_events(saved(split, tmp_path / "split.csv"))
    np.testing.assert_array_equal(events.n_hits, muons.n_hits)


@pytest.mark.filterwarnings("ignore:.*in ice")
def test_a_prometheus_file_without_light_keeps_its_events(outside_data, tmp_path):
    table = pq.read_table(outside_data / "prometheus/example_photons.parquet", columns=["mc_truth"])
    pq.write_table(table, tmp_path / "dark.parquet")
    results = nemo_reco.reconstruct(nemo_reco.read_events(tmp_path / "dark.parquet"))
    assert results.tracks["gsf"]["status"].tolist() == [nemo_reco.Status.TOO_FEW_HITS] * 10
    assert len(results.truth["n_muons"]) == 10


def test_a_locked_file_is_called_locked(muons, write_events):
    path = write_events(muons)
    with h5py.File(path, "a"):
        message = nemo_reco_command("info", path).stderr
    assert "locked" in message
    assert "HDF5_USE_FILE_LOCKING" in message


def test_millions_of_blank_lines_are_refused(tmp_path):
    (tmp_path / "x.gz").write_bytes(gzip.compress(b"event_id,t,x,y,z" + b"\n" * 6_000_000))
    with pytest.raises(InputError, match="blank lines"):
        nemo_reco.read_events(tmp_path / "x.gz")
