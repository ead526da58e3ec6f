"""Different events under one id are refused, and one event's rows may come in any order."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import nemo_reco
from nemo_reco import InputError

ORDERS = ["time", "pmt_id", "string_id", "charge", "z", ["string_id", "time"]]


@pytest.fixture(params=["with noise", "without noise"])
def hits(request):
    events = nemo_reco.simulate(12, seed=1)
    detector = events.detector
    rows = {"event_id": events.event_id.repeat(events.n_hits), "time": events.time}
    rows |= {"charge": events.charge, "pmt_id": detector.pmt_id[events.pmt]}
    rows |= {"string_id": detector.string_id[events.pmt]}
    rows = pd.DataFrame(rows | dict(zip("xyz", events.hit_position.T, strict=True)))
    return rows if request.param == "with noise" else rows[events.hit_columns["signal"] != 0]


def read(rows, folder, kind="parquet"):
    path = folder / f"hits.{kind}"
    if kind == "arrays":
        nemo = nemo_reco.read_detector("nemo")
        return nemo_reco.events_from_arrays(
            rows.event_id, rows.time, pmt_id=rows.pmt_id, detector=nemo
        )
    if kind == "db":
        with closing(sqlite3.connect(path)) as database:
            rows.to_sql("hits", database, index=False)
    else:
        getattr(rows.reset_index(drop=True), f"to_{kind}")(path)
    return nemo_reco.read_events(path, "nemo")


@pytest.mark.parametrize("kind", ["csv", "parquet", "feather", "db", "arrays"])
@pytest.mark.parametrize("n_ids", [2, 6, 11])
def test_ids_that_start_anew_are_refused(hits, tmp_path, kind, n_ids):
    with pytest.raises(InputError, match=r"come again.*run_id"):
        read(hits.assign(event_id=hits.event_id % n_ids), tmp_path, kind)


@pytest.mark.parametrize("order", ["time", "pmt_id"])
def test_joined_tables_of_which_each_was_sorted_are_refused(hits, tmp_path, order):
    rows = hits.assign(table=hits.event_id // 6, event_id=hits.event_id % 6)
    with pytest.raises(InputError, match="come again"):
        read(rows.sort_values(["table", order]), tmp_path)
    assert (
        len(read(rows.sort_values(["table", order]).rename(columns={"table": "run"}), tmp_path))
        == 12
    )


def test_dates_show_joined_tables_in_any_order(hits, tmp_path):
    rows = hits.assign(utc_s=1_800_000_000 + hits.event_id, event_id=hits.event_id % 6)
    on_unix_clock = rows.assign(time=rows.time.astype(int) + 10**9 * rows.utc_s).drop(
        columns="utc_s"
    )
    for dated in (rows, on_unix_clock):
        with pytest.raises(InputError, match="millisecond apart"):
            read(dated.sort_values("event_id"), tmp_path)


def test_sound_tables_are_read_in_any_order(hits, tmp_path):
    # On one clock, where each event begins before the last has ended.
    in_turn = hits.assign(time=hits.time + 3000 * hits.event_id).sort_values("time")
    tables = [in_turn, hits.sample(frac=1, random_state=0), hits.sort_values("time")[::-1]]
    for rows in [*tables, *(hits.sort_values(order) for order in ORDERS)]:
        events = read(rows, tmp_path)
        found = events.n_hits[np.argsort(events.event_id)]
        np.testing.assert_array_equal(found, np.bincount(hits.event_id))
