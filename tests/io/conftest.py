import dataclasses

import numpy as np
import pytest
from known_files import is_at_hand, locate

from nemo_reco._support.arrays import vector_columns
from nemo_reco.io.event_file import EventWriter
from nemo_reco.tables.events import Events, offsets_of
from nemo_reco.telescope.cherenkov import Medium, expected_time, track_coordinates


@pytest.fixture(scope="session")
def muons(nemo):
    """Six muons in NEMO: direct light within 70 m of the track, and 60 noise hits each."""
    rng = np.random.default_rng(5)
    position = rng.uniform(-150, 150, (6, 3))
    direction = rng.normal(size=(6, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    pmts, times = [], []
    for track in zip(position, direction, strict=True):
        lit = np.flatnonzero(track_coordinates(nemo.position, *track)[1] < 70)
        direct = expected_time(nemo.position[lit], *track, 5000.0, Medium())
        pmts.append(np.append(lit, rng.integers(len(nemo), size=60)))
        times.append(np.append(direct, rng.uniform(2000, 8000, 60)).round(2))
    time = np.concatenate(times)
    truth = vector_columns("pos", position) | vector_columns("dir", direction)
    return Events(
        detector=nemo,
        offsets=offsets_of([len(hits) for hits in pmts]),
        pmt=np.concatenate(pmts).astype(np.int32),
        time=time,
        charge=(rng.integers(2, 12, len(time)) / 4).astype(np.float32),
        table={"event_id": np.array([7, 3, 2**60 + 1, -4, 12, 11])},
        truth=truth | {"time": np.full(6, 5000.0), "energy": np.full(6, 1e4)},
    )


@pytest.fixture
def write_events(tmp_path):
    def write(events, **changes):
        events = dataclasses.replace(events, **changes)
        with EventWriter(tmp_path / "events.h5", events.detector) as writer:
            writer.append(events)
        return tmp_path / "events.h5"

    return write


@pytest.fixture(scope="session")
def real_file():
    def find(name):
        return locate(name) if is_at_hand(name) else pytest.skip("NEMO_RECO_TEST_DATA is not set")

    return find


@pytest.fixture(scope="session")
def assert_same_events():
    def check(first, second):
        for name in ("offsets", "pmt", "time", "charge", "table", "hit_columns", "truth", "losses"):
            np.testing.assert_equal(getattr(first, name), getattr(second, name), err_msg=name)
        np.testing.assert_equal(first.other_tracks, second.other_tracks)

    return check
