"""Large files in other programs' formats, for the benchmark. Each repeats a sample of events."""

import sqlite3
from contextlib import closing
from pathlib import Path

import awkward as ak
import numpy as np
import uproot
from known_files import locate

from nemo_reco.tables.events import Events

ORCA_MUONS = "offline/mcv6.0.gsg_muon_highE-CC*"
_HIT_MEMBERS = ["dom_id", "channel_id", "t", "tot", "trig"]
_HIT_MEMBERS += [f"{vector}.{axis}" for vector in ("pos", "dir") for axis in "xyz"]


def orca_hits() -> ak.Array:
    with uproot.open(locate(ORCA_MUONS)) as file:
        branches = file["E/Evt/hits"]
        return ak.zip({name: branches[f"hits.{name}"].array() for name in _HIT_MEMBERS})


def write_root(hits: ak.Array, times: int, path: Path) -> int:
    """The branches of KM3NeT's offline tree that hold the hits. Return the number of events."""
    with uproot.recreate(path) as file:
        tree = file.mktree(
            "E",
            {"id": "int32", "Evt": hits.type.content},
            counter_name=lambda _: "hits",
            field_name=lambda _, member: f"hits.{member}",
        )
        for turn in range(times):
            tree.extend({"id": np.arange(len(hits)) + turn * len(hits), "Evt": hits})
    return times * len(hits)


def write_sqlite(events: Events, times: int, path: Path) -> int:
    """A pulse map as GraphNeT writes it. Return the number of events."""
    names = "event_no, t, charge, sensor_pos_x, sensor_pos_y, sensor_pos_z, sensor_id"
    event_no = np.repeat(np.arange(len(events)), events.n_hits)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(f"CREATE TABLE pulses ({names})")
        for turn in range(times):
            columns = [event_no + turn * len(events), events.time, events.charge]
            columns += [*events.hit_position.T, events.pmt]
            rows = zip(*(column.tolist() for column in columns), strict=True)
            database.executemany("INSERT INTO pulses VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
        database.execute("CREATE INDEX event_no_pulses ON pulses (event_no)")
    return times * len(events)
