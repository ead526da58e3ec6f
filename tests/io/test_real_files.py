"""The readers on other people's files. Timing is the witness that each is read rightly."""

import gzip
import shutil
import sys
from functools import cache

import numpy as np
import pytest
from known_files import ARCA_21, ARCA_115, KNOWN_FILES, ORCA_4, online_arca_with_truth

import nemo_reco
from nemo_reco._support.arrays import vectors
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.io.detectors import registry as detector_files
from nemo_reco.io.events.registry import Opener, read_events
from nemo_reco.tables.events import concatenate_events
from nemo_reco.telescope.cherenkov import Medium, expected_time, track_coordinates
from nemo_reco.telescope.coordinates import angle_between
from nemo_reco.telescope.geometry import Detector

pytestmark = pytest.mark.filterwarnings("error::nemo_reco._support.errors.InputWarning")

ORCA_MUONS = "offline/mcv6.0.gsg_muon_highE-CC*"
read_channel_map_once = cache(detector_files.read_channel_map)


@pytest.fixture(autouse=True)
def large_detectors_are_parsed_once(monkeypatch):
    monkeypatch.setattr(detector_files, "read_channel_map", read_channel_map_once)


def residuals(events, tracks):
    """Nanoseconds after direct light, for the hits within 100 m of their event's track."""
    event = np.repeat(np.arange(len(events)), events.n_hits)
    track = events.hit_position, vectors(tracks, "pos")[event], vectors(tracks, "dir")[event]
    late = events.time - expected_time(*track, tracks["time"][event], Medium())
    return late[track_coordinates(*track)[1] < 100]


def peak_ns(late):
    counts, edges = np.histogram(late, np.arange(-3002, 3003, 4))
    return edges[counts.argmax()] + 2


def dtypes(events):
    tables = [events.table, events.hit_columns, events.truth, *events.other_tracks.values()]
    hits = [events.pmt.dtype, events.time.dtype, events.charge.dtype]
    return hits, [{name: column.dtype for name, column in table.items()} for table in tables]


@pytest.mark.parametrize("known", KNOWN_FILES, ids=lambda known: known.events)
def test_known_file(known, real_file, assert_same_events, write_events):
    with Opener(known.detector_path).open(real_file(known.events)) as source:
        count = len(source)
        events = source.read(0, count)
        cuts = [(count // 2, count), (count, count), (min(1, count // 2), count // 2)]
        cuts.append((0, cuts[-1][0]))
        pieces = [source.read(*cut) for cut in cuts][::-1]
        assert np.array_equal(source.hit_counts(), events.n_hits)
    assert count == known.n_events
    assert all(dtypes(piece) == dtypes(events) for piece in pieces)
    assert_same_events(concatenate_events(pieces), events)
    assert_same_events(read_events(write_events(events)), events)
    if known.witness:
        tracks = events.truth if known.witness == "truth" else events.other_tracks["jpp"]
        assert abs(peak_ns(residuals(events, tracks))) <= 4 + 4 * (count == 1)


def test_best_jpp_track_of_km3pipe_has_its_known_resolution(real_file):
    events = read_events(real_file("hdf5/mupage_ARCA.h5"), real_file(ARCA_115))
    errors = angle_between(vectors(events.truth, "dir"), vectors(events.other_tracks["jpp"], "dir"))
    assert np.degrees(np.median(errors)) == pytest.approx(0.233, abs=0.01)
    assert np.median(events.truth["n_muons"]) == 5
    assert events.event_id[0] == 1


def test_offline_root_agrees_with_km3io(real_file):
    import awkward
    import km3io

    def flat(lists):
        return np.asarray(awkward.flatten(lists))

    events, theirs = read_events(real_file(ORCA_MUONS)), km3io.OfflineReader(real_file(ORCA_MUONS))
    assert np.array_equal(events.event_id, theirs.id.tolist())
    assert np.array_equal(events.time, flat(theirs.hits.t))
    assert np.allclose(events.hit_position[:, 2], flat(theirs.hits.pos_z))
    assert np.array_equal(events.hit_columns["triggered"], flat(theirs.hits.trig) != 0)
    best, ours = km3io.tools.best_jmuon(theirs.trks), events.other_tracks["jpp"]
    for name, their_name in {"dir_z": "dir_z", "time": "t", "quality": "lik"}.items():
        expected = np.asarray(awkward.fill_none(getattr(best, their_name), np.nan))
        assert np.allclose(ours[name], expected, rtol=1e-12, equal_nan=True)


def test_truth_of_muons_born_outside_is_on_the_clock_of_the_hits(real_file):
    # This file gives their time of arrival in seconds.
    events = read_events(real_file(ORCA_MUONS))
    late = residuals(events, events.truth)
    fitted = residuals(events, events.other_tracks["jpp"])
    assert np.sum(abs(late - 5) < 15) > 0.85 * np.sum(abs(fitted - 5) < 15)
    assert events.truth["n_muons"].max() <= 2


def test_online_root_agrees_with_its_hdf5_twin(real_file):
    root, twin = (
        read_events(real_file(f"online/events_sample.{suffix}"), real_file(ORCA_4))
        for suffix in ("root", "h5")
    )
    for events in (root, twin):
        assert events.hit_columns["triggered"].any()
    rows = [
        sorted(zip(e.time, e.pmt, e.charge, e.hit_columns["triggered"], strict=True))
        for e in (root, twin)
    ]
    assert rows[0] == rows[1]


def test_online_hits_meet_the_truth_of_another_file():
    events = online_arca_with_truth()
    assert abs(peak_ns(residuals(events, events.truth))) <= 4


def test_gzipped_evt_is_known_by_content(real_file, tmp_path, assert_same_events, nemo):
    plain = real_file("evt/example_numuNC.evt")
    packed = tmp_path / "no_suffix"
    packed.write_bytes(gzip.compress(plain.read_bytes()))
    ids = [int(line.split()[2]) for line in plain.read_text().splitlines() if line[:4] == "hit:"]
    ids = np.unique(ids)
    detector = Detector.from_arrays(nemo.position[: 4 * len(ids) : 4], pmt_id=ids)
    events = read_events(packed, detector)
    assert_same_events(events, read_events(plain, detector))
    assert events.charge[0] == pytest.approx(0.8756)
    assert events.truth["n_muons"][0] == 0


def test_matching_detector_adds_the_silent_pmts(real_file):
    alone = read_events(real_file(ORCA_MUONS))
    completed = read_events(real_file(ORCA_MUONS), real_file("detx/D_ORCA006*"))
    assert not alone.detector.is_complete and completed.detector.is_complete
    assert len(completed.detector) == 6 * 18 * 31 > len(alone.detector)
    assert np.array_equal(completed.hit_position, alone.hit_position)


@pytest.mark.parametrize(
    ("events", "detector", "message"),
    [
        ("offline/km3net_offline.root", ORCA_4, "not by timing.*stored tracks"),
        ("offline/mcv5.11r2*", ORCA_4, "not by timing"),
        ("hdf5/mcv5.40.mupage_10G*", "detx/detx_v4.detx", "not by timing.*true tracks"),
        ("outside/km3-230213a/KM3-230213A_allhits.root", ARCA_21, "does not match"),
    ],
)
def test_doubtful_input_gets_a_warning(events, detector, message, real_file):
    with pytest.warns(InputWarning, match=message):
        Opener(detector and real_file(detector)).open(real_file(events)).close()


def test_wrong_time_offsets_show_without_any_track(real_file, tmp_path):
    given = detector_files.read_channel_map(real_file(ORCA_4))
    pmts = given.detector
    t0 = np.random.default_rng(1).permutation(90)[np.unique(pmts.module_id, return_inverse=True)[1]]
    table = np.column_stack([pmts.module_id, given.channel, pmts.position, 20 * t0])
    np.savetxt(tmp_path / "pmts.csv", table, "%.12g", ",", header="dom_id,channel,x,y,z,t0")
    with pytest.warns(InputWarning, match="pairs of triggered modules"):
        read_events(real_file("online/events_sample.h5"), tmp_path / "pmts.csv")


@pytest.mark.parametrize(
    ("events", "detector", "message"),
    [
        ("hdf5/mupage_ARCA.h5", None, "raw.*--geometry"),
        ("offline/km3net_offline.root", None, "raw.*--geometry"),
        ("online/km3net_online.root", ARCA_21, "detector does not have"),
        ("evt/KM3Sim.evt", None, "no positions.*--geometry"),
        ("hdf5/basic_analysis_sample.h5", None, "no hits"),
        ("offline/multiHead.root", None, "has hits"),
        ("seatray/antares.h5", None, "no format"),
        (ORCA_4, None, "detector file"),
    ],
)
def test_unusable_input_is_refused(events, detector, message, real_file):
    with pytest.raises(InputError, match=message):
        Opener(detector and real_file(detector)).open(real_file(events))


def test_file_without_events(real_file):
    assert len(read_events(real_file("offline/empty_events.root"))) == 0


@pytest.mark.parametrize(
    "name", ["online/events_sample.h5", "online/events_sample.root", "evt/KM3Sim.evt"]
)
def test_truncated_file_is_refused(name, real_file, tmp_path):
    whole = real_file(name).read_bytes()
    (tmp_path / "cut").write_bytes(whole[: len(whole) * 2 // 3])
    with pytest.raises(InputError, match="truncated"):
        Opener(real_file(ORCA_4)).open(tmp_path / "cut")


def test_missing_package_is_named_with_its_command(real_file, tmp_path, monkeypatch):
    shutil.copy(real_file("online/km3net_online.root"), tmp_path / "events")
    (tmp_path / "table").write_bytes(b"PAR1")
    monkeypatch.setitem(sys.modules, "uproot", None)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    for name, extra in {"events": "root", "table": "parquet"}.items():
        with pytest.raises(InputError, match=rf'pip install "nemo-reco\[{extra}\]"'):
            Opener().open(tmp_path / name)


@pytest.mark.filterwarnings("ignore::nemo_reco.InputWarning")
@pytest.mark.parametrize("known", [KNOWN_FILES[0], KNOWN_FILES[3], KNOWN_FILES[13]])
def test_a_file_that_is_read_in_parts_gives_the_same_events(known, monkeypatch):
    whole = nemo_reco.read_events(known.events_path, known.detector_path)
    monkeypatch.setattr("nemo_reco.parallel.chunks._CHUNK_HITS", len(whole.time) // 3)
    in_parts = nemo_reco.read_events(known.events_path, known.detector_path)
    np.testing.assert_equal(vars(in_parts) | {"detector": 0}, vars(whole) | {"detector": 0})
