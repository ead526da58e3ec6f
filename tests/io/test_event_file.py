import dataclasses
import subprocess
import sys

import h5py
import numpy as np
import pytest

from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.io.detectors.registry import read_detector
from nemo_reco.io.event_file import EventWriter
from nemo_reco.io.events.registry import Opener, read_events
from nemo_reco.telescope.geometry import Detector

pytestmark = pytest.mark.filterwarnings("error::nemo_reco._support.errors.InputWarning")

LEFT_OUT = ("n_bad_hits", "n_disabled_hits", "n_unknown_hits")


@pytest.fixture
def by_hand(tmp_path):
    """Format version 1 as a user writes it, with only the required columns and odd types."""
    path = tmp_path / "by_hand.h5"
    with h5py.File(path, "w") as file:
        file.attrs.update(format=np.bytes_("nemo-reco-events"), format_version=1)
        file["geometry/pmt_id"] = np.array([50.0, 10.0, 30.0])
        for axis in "xyz":
            file[f"geometry/pos_{axis}"] = np.array([0, 40, 80], ">i2")
        file["events/event_id"] = np.array([9, 4, 4], np.uint8)
        file["events/n_hits"] = np.array([2.0, 0.0, 1.0])
        file["events/comment"] = ["unknown", "columns are ignored"]
        file["hits/pmt_id"] = np.array([30, 50, 10], np.uint16)
        file["hits/time"] = np.array([5, 3, 8], ">i4")
    return path


def replace_dataset(path, name, values=None, **layout):
    with h5py.File(path, "a") as file:
        del file[name]
        if values is not None or layout:
            file.create_dataset(name, data=values, **layout)


def test_file_written_by_hand(by_hand):
    events = read_events(by_hand)
    assert events.event_id.tolist() == [9, 4, 4]
    assert events.n_hits.tolist() == [2, 0, 1]
    assert events.hit_position[:, 0].tolist() == [80, 0, 40]
    assert (events.time.tolist(), events.charge.tolist()) == ([5, 3, 8], [1, 1, 1])
    assert events.detector.sensor_is_inferred
    assert len(read_events(by_hand, max_events=2)) == 2


def test_everything_survives_a_round_trip(muons, tmp_path, assert_same_events):
    enabled = np.isin(np.arange(len(muons.detector)), muons.pmt)
    detector = dataclasses.replace(
        muons.detector, enabled=enabled, sensor="km3net", is_complete=False, medium="ice"
    )
    events = dataclasses.replace(
        muons,
        detector=detector,
        table=muons.table | {name: np.arange(6) for name in (*LEFT_OUT, "own_column")},
        hit_columns={"signal": muons.charge > 1, "triggered": muons.charge > 2},
        truth=muons.truth | {"n_losses": np.array([0, 0, 2, 1, 0, 1])},
        losses={"energy": np.arange(4.0), "process": np.arange(4, dtype=np.int8)},
        other_tracks={"jpp": muons.truth},
        metadata={"seed": 3, "water": {"site": "Capo Passero"}},
    )
    with EventWriter(tmp_path / "events.h5", detector) as writer:
        for rows in (slice(0, 0), slice(0, 3), slice(3, 6)):
            writer.append(events[rows])
    with Opener().open(tmp_path / "events.h5") as source:
        assert_same_events(source.read(0, 6), events)
        assert_same_events(source.read(3, 99), events[3:])
        assert source.read(2, 2).metadata == events.metadata
    read_back = read_detector(tmp_path / "events.h5")
    for field in (field for field in dataclasses.fields(Detector) if field.name != "read_from"):
        np.testing.assert_equal(getattr(read_back, field.name), getattr(detector, field.name))
    with h5py.File(tmp_path / "events.h5") as file:
        units = [file[name].attrs["unit"] for name in ("hits/time", "truth/pos_x", "losses/energy")]
    assert units == ["ns", "m", "GeV"]


def test_file_without_events(nemo, tmp_path):
    EventWriter(tmp_path / "none.h5", nemo).close()
    assert len(read_events(tmp_path / "none.h5")) == 0


def test_unusable_hits_are_left_out_and_counted(by_hand):
    replace_dataset(by_hand, "events/n_hits", [3, 0, 4])
    replace_dataset(by_hand, "hits/pmt_id", [30, 30, 30, 10, 99, 50, 50])
    replace_dataset(by_hand, "hits/time", [np.nan, np.inf, 1, 2, 3, 4, 5])
    with h5py.File(by_hand, "a") as file:
        file["hits/charge"] = [1, 1, 1, 1, 1, -1, 1]
        file["geometry/enabled"] = [1, 0, 1]
    with pytest.warns(InputWarning, match="1 of the first 4 hits"):
        events = read_events(by_hand)
    assert events.time.tolist() == [1, 5]
    assert [events.table[name].tolist() for name in LEFT_OUT] == [[2, 0, 1], [0, 0, 1], [0, 0, 1]]


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("hits", None, "'hits' is missing"),
        ("hits/time", None, "hits: the column 'time' is missing"),
        ("hits/time", [1.0], "differ in length"),
        ("hits/time", ["a", "b", "c"], "hits/time: .*Write numbers"),
        ("hits/time", np.zeros((3, 2)), "one-dimensional"),
        ("hits/pmt_id", [1, 2, 3], "detector does not have"),
        ("hits/pmt_id", [10.5, 30, 50], "whole numbers"),
        ("events/n_hits", [2, 0, 2], "sum of events/n_hits is 4"),
        ("events/n_hits", [4, -1, 0], "event row 1: .*-1 hits"),
        ("geometry/pmt_id", [10, 10, 30], "geometry: PMT id 10 occurs twice"),
    ],
)
def test_malformed_file(by_hand, name, values, message):
    replace_dataset(by_hand, name, values)
    with pytest.raises(InputError, match=f"by_hand.h5.*{message}"):
        Opener().open(by_hand)
    h5py.File(by_hand, "a").close()  # fails if the refusal left the file open


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"format_version": 2}, "newer.*Upgrade"),
        ({"format": "nemo-reco-tracks"}, "result file"),
        ({"format": "other"}, "root attributes"),
    ],
)
def test_other_kinds_of_file(by_hand, attributes, message):
    with h5py.File(by_hand, "a") as file:
        file.attrs.update(attributes)
    with pytest.raises(InputError, match=message):
        Opener().open(by_hand)


def test_missing_empty_and_unknown_files(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "noise").write_bytes(np.random.default_rng(0).bytes(5000))
    (tmp_path / "folder").mkdir()
    cases = {"absent": "no such file", "empty": "empty", "noise": "no format"}
    cases["folder"] = "no file of events"
    for name, message in cases.items():
        with pytest.raises(InputError, match=message):
            Opener().open(tmp_path / name)


def test_damaged_hits_are_noticed(muons, write_events):
    path = write_events(muons)
    content = bytearray(path.read_bytes())
    content[content.index(muons.time[:20].tobytes()) + 5] ^= 0xFF
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_events(path)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_huge_claims_are_refused_within_two_gigabytes(by_hand, tmp_path):
    paths = [tmp_path / name for name in ("one_event.h5", "many_events.h5", "rows.h5")]
    for path in paths:
        path.write_bytes(by_hand.read_bytes())
    replace_dataset(paths[0], "events/n_hits", [10**12, 0, 0])
    for name in ("events/n_hits", "events/event_id"):
        replace_dataset(paths[1], name, np.full(10**6, 10**6), compression="gzip")
        replace_dataset(paths[2], name, shape=(10**12,), dtype="i8", chunks=(1000,))
    for name in ("hits/time", "hits/pmt_id"):
        replace_dataset(paths[1], name, shape=(10**12,), dtype="i8", chunks=(1000,))
    program = """
import os, resource, sys
os.environ["OPENBLAS_NUM_THREADS"] = "1"
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
from nemo_reco import InputError
from nemo_reco.io.events.registry import Opener
for path in sys.argv[1:]:
    try:
        Opener().open(path)
    except InputError as error:
        print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", program, *paths], text=True)
    assert output.count("claims 1,000,000,000,000") == 3
