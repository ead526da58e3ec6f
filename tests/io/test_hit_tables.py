"""Hits as rows: CSV, Parquet, Prometheus and arrays."""

import gzip

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nemo_reco._support.arrays import vector_columns, vectors
from nemo_reco._support.errors import InputError
from nemo_reco.io.containers import text
from nemo_reco.io.events.from_arrays import events_from_arrays
from nemo_reco.io.events.registry import Opener, read_events

pytestmark = pytest.mark.filterwarnings("error::nemo_reco._support.errors.InputWarning")

CLEAN = "event_id,time,x,y,z\n7,1200.5,0,-35.25,1020\n3,90,40.5,0,1020\n7,1e3,40.5,0,1020\n"
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]


def rows_of(events):
    rows = {"event_id": np.repeat(events.event_id, events.n_hits), "time": events.time}
    return rows | vector_columns("pos", events.hit_position) | {"charge": events.charge}


def hit_set(events):
    return sorted(zip(*(column.tolist() for column in rows_of(events).values()), strict=True))


def write_table(path, rows):
    if path.suffix == ".parquet":
        pq.write_table(pa.table(rows), path, row_group_size=100)
    else:
        lines = zip(*(map(str, column.tolist()) for column in rows.values()), strict=True)
        path.write_text("\n".join(map(",".join, [rows, *lines])))
    return path


def read_csv(folder, content, geometry=None):
    (folder / "hits").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_events(folder / "hits", geometry)


@pytest.mark.parametrize("name", ["hits.csv", "hits.parquet"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_table_in_many_blocks(muons, tmp_path, name, shuffled, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_CHARACTERS", 1000)
    monkeypatch.setattr("nemo_reco.io.events.spool.BLOCK_HITS", 30)
    rows = rows_of(muons)
    order = np.arange(len(muons.time))
    if shuffled:
        np.random.default_rng(0).shuffle(order)
    events = read_events(write_table(tmp_path / name, {k: v[order] for k, v in rows.items()}))
    assert hit_set(events) == hit_set(muons)
    assert events.event_id.tolist() == list(dict.fromkeys(rows["event_id"][order].tolist()))
    assert not events.detector.is_complete


def test_table_of_pmt_ids_needs_a_detector(muons, tmp_path):
    rows = rows_of(muons) | {"pmt_id": muons.detector.pmt_id[muons.pmt]}
    path = write_table(tmp_path / "hits.csv", {k: v for k, v in rows.items() if "pos" not in k})
    assert hit_set(read_events(path, "nemo")) == hit_set(muons)
    with pytest.raises(InputError, match="--geometry"):
        Opener().open(path)


def test_graphnet_names(muons, tmp_path):
    names = ["event_no", "dom_time", "dom_x", "dom_y", "dom_z", "charge"]
    rows = dict(zip(names, rows_of(muons).values(), strict=True))
    rows["string"] = muons.detector.string_id[muons.pmt].astype(float)
    events = read_events(write_table(tmp_path / "pulses.parquet", rows))
    assert events.detector.medium == "ice"
    assert hit_set(events) == hit_set(muons)
    assert np.array_equal(events.detector.string_id[events.pmt], rows["string"])


def test_one_event_id_in_two_runs_is_two_events(tmp_path):
    events = read_csv(tmp_path, "run,event,t,x,y,z\n1,5,0,0,0,0\n2,5,0,0,0,0\n1,5,9,0,0,0\n")
    assert (events.table["run_id"].tolist(), events.n_hits.tolist()) == ([1, 2], [2, 1])


@given(
    encoding=st.sampled_from(ENCODINGS),
    separator=st.sampled_from([",", ";", "\t", ", ", " ", "|"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Run 5 à Capo Passero: time and x of each event\n\n", "# é\n"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    decimal_comma=st.booleans(),
    packed=st.booleans(),
)
def test_csv_as_people_save_it(
    tmp_path_factory, encoding, separator, line_end, title, case, decimal_comma, packed
):
    content = CLEAN.replace(",", separator)
    if decimal_comma and "," not in separator:
        content = content.replace(".", ",")
    content = (title + case(content)).replace("\n", line_end).encode(encoding)
    folder = tmp_path_factory.mktemp("csv")
    events = read_csv(folder, gzip.compress(content) if packed else content)
    assert hit_set(events) == hit_set(read_csv(folder, CLEAN))


@pytest.mark.parametrize(
    "content",
    [
        "Event ID,Time (µs),x [cm],y_cm,z / km\n7.0,1.5,200,300,0.004\n",
        "event,t,x,y,z\n-,us,m,m,mm\n7,1.5,2,3,4000\n",
        'note,event,t,x,y,z\n"two\nlines, ""quoted""",7,"1500",2,3,4\n,,,,,\n',
        'note,event,t,x,y,z\n"see\n\n# 2",7,1500,2,3,4,,\n# not,8,1,1,1,1\n',
        "event,t [μs],x,y,z\n7,1.5,2,3,4\n",
        'note,event,t,x,y,z\n10" PMT,7,1500,2,3,4\nnote,event,t,x,y,z\n',
    ],
)
def test_units_quotes_and_repeated_headers(tmp_path, content):
    assert hit_set(read_csv(tmp_path, content)) == [(7, 1500, 2, 3, 4, 1)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("n_bytes", range(36, 52, 4))
def test_typeset_signs_wherever_the_start_of_a_file_ends(tmp_path, monkeypatch, encoding, n_bytes):
    monkeypatch.setattr(text, "_START_BYTES", n_bytes)
    events = read_csv(tmp_path, ("event,t,x,y,z\n" + "7,1,−2,−3,−4\n" * 9).encode(encoding))
    assert hit_set(events) == [(7, 1, -2, -3, -4, 1)] * 9


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le"])
def test_a_micro_sign_in_a_heading(tmp_path, encoding):
    events = read_csv(tmp_path, "# 36° N\nevent,t [µs],x,y,z\n7,1.5,2,3,4\n".encode(encoding))
    assert events.time.tolist() == [1500]


def test_quoted_lines_and_decimal_commas_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_CHARACTERS", 50)
    content = "note;event;t;x;y;z\n" + '"a\nb\nc";7;1,5;2;3;4\n' * 20
    assert hit_set(read_csv(tmp_path, content)) == [(7, 1.5, 2, 3, 4, 1)] * 20
    with pytest.raises(InputError, match=r"has a comma.*'1\.200' in line 62"):
        read_csv(tmp_path, content + "d;7;1.200;2;3;4\n")


def test_long_numbers_keep_their_digits_beside_blanks(tmp_path):
    rows = [f"{2**60 + 1}.0,1700000000.123456789,1,2,3,{2**60 + 3}", f"{2**60 + 1},,1,2,9,"]
    events = read_csv(tmp_path, "\n".join(["event,t [s],x,y,z,pmt_id", *rows]))
    assert (events.event_id[0], events.detector.pmt_id[0]) == (2**60 + 1, 2**60 + 3)
    assert (events.table["utc_s"][0], events.time[0]) == (1_700_000_000, 123_456_789)


def test_blank_and_infinite_cells_are_bad_hits(tmp_path):
    events = read_csv(tmp_path, CLEAN + "7,,0,0,0\n3,5,NaN,0,0\n9,inf,0,0,0\n")
    assert (events.n_hits.tolist(), events.table["n_bad_hits"].tolist()) == ([2, 1, 0], [1, 1, 1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "7,abc,0,0,0\n", "line 5, column 'time': 'abc'"),
        (CLEAN + "7,12\x005,0,0,0\n", "line 5, column 'time'"),
        ('note,event,t,x,y,z\n"two\nlines",7,1,0,0,0\n\n,7,a,0,0,0\n', "line 5, column 't'"),
        (CLEAN + "7,12,0,0,0,,,9\n", "line 5: .*8 values"),
        ("event,t [10 ns],x,y,z\n1,0,0,0,0\n", "unit"),
        (CLEAN + "7,12", "line 5: .*2 values.*truncated"),
        (CLEAN + "7,12,5,0,0,0\n", "line 5: .*6 values.*semicolons"),
        (CLEAN + ",12,0,0,0\n", "line 5, column 'event_id'"),
        (CLEAN + "#REF!,12,0,0,0\n", "line 5, column 'event_id'"),
        (CLEAN + "1.23457E+12,12,0,0,0\n", "exact whole"),
        (CLEAN + '7,"12,0,0,0\n', "line 5: a quote"),
        (CLEAN + "7," * 600_000, "line 5: .*longer than the limit"),
        ("event;t;x;y;z\n1;1.200;0,5;0;0\n", "has a comma.*has a point"),
        ('event,t,x,y,z\n1,"1,200",0,0,0\n', "decimals or thousands"),
        ("event,t,x,y\n1,0,0,0\n", "no column pos_z"),
        ("t,x,y,z\n1,0,0,0\n", "no column event_id"),
        ("event,t,charge\n1,0,0\n", "where a hit is"),
        ("event,t,T,x,y,z\n1,0,0,0,0,0\n", "two columns"),
        ("event,t [ticks],x,y,z\n1,0,0,0,0\n", "unit"),
        (gzip.compress(CLEAN.encode())[:-12], "truncated"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_malformed_csv(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_csv(tmp_path, content)


def test_prometheus_muon(muons, tmp_path):
    def event(one):
        x, y, z = vectors(one.truth, "dir")[0]
        angles = {"zenith": np.arccos(z), "azimuth": np.arctan2(y, x)}
        muon = {axis: one.truth[f"pos_{axis}"][0] for axis in "xyz"} | angles
        truth = {f"final_state_{name}": [0.0, value] for name, value in muon.items()}
        truth |= {"final_state_type": [-2000001006.0, -13.0], "final_state_energy": [9e4, 1e4]}
        photons = vector_columns("sensor_pos", one.hit_position) | {"t": one.time - 5000}
        return {"mc_truth": truth, "light": {k: v.tolist() for k, v in photons.items()}}

    rows = [event(muons[row]) for row in range(6)]
    rows.append({"mc_truth": None, "light": None})
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "photons.parquet")
    events = read_events(tmp_path / "photons.parquet")
    assert events.n_hits.tolist() == [*muons.n_hits, 0]
    assert events.truth["n_muons"].tolist() == [1] * 6 + [0]
    assert np.array_equal(events.hit_position, muons.hit_position)
    for name in ("pos_x", "dir_x", "dir_y", "dir_z", "energy"):
        assert np.allclose(events.truth[name], [*muons.truth[name], np.nan], equal_nan=True)


@given(seed=st.integers(0, 2**32))
def test_arrays_in_any_order(muons, seed):
    order = np.random.default_rng(seed).permutation(len(muons.time))
    rows = {name: column[order] for name, column in rows_of(muons).items()}
    events = events_from_arrays(
        rows["event_id"],
        rows["time"],
        position=vectors(rows, "pos"),
        direction=muons.detector.direction[muons.pmt][order],
        charge=rows["charge"],
        detector=muons.detector,
    )
    assert hit_set(events) == hit_set(muons)
    assert events.detector.is_complete
    assert sorted(events.pmt) == sorted(muons.pmt)


def test_drifting_pmts_keep_their_ids(muons):
    rows = rows_of(muons)
    position = muons.hit_position + np.repeat(np.arange(6), muons.n_hits)[:, None] * [0.5, 0, 0]
    events = events_from_arrays(rows["event_id"], muons.time, position=position, pmt_id=muons.pmt)
    assert np.array_equal(events.detector.pmt_id, np.unique(muons.pmt))
    assert events.hit_columns["shift_x"].max() > 0
    assert np.allclose(events.hit_position, position)


def test_ids_that_recur_on_every_tower_are_set_aside(muons):
    ids = rows_of(muons)["event_id"]
    events = events_from_arrays(ids, muons.time, position=muons.hit_position, pmt_id=muons.pmt % 72)
    assert "shift_x" not in events.hit_columns
    assert np.array_equal(events.hit_position, muons.hit_position)


def test_malformed_arrays():
    with pytest.raises(InputError, match="no place"):
        events_from_arrays([1], [0.0], pmt_id=[3])
    with pytest.raises(InputError, match=r"position has shape \(3, 2\)"):
        events_from_arrays(1, [0.0, 1.0], position=np.zeros((3, 2)))
