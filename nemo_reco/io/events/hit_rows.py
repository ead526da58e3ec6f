"""Gather rows of hits, in any order, into events. Tables and users' arrays share this."""

from collections.abc import Collection, Sequence

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import check_event_count, check_hit_counts
from nemo_reco.events import DIRECTION, POSITION
from nemo_reco.io.containers.headings import missing_column
from nemo_reco.io.detectors.channel_map import sensor_address

EVENT_COLUMNS = ("event_id", "run_id")
HIT_COLUMNS = (
    *("time", "charge", "tot", "triggered", *POSITION, *DIRECTION),
    *("pmt_id", "module_id", "channel", "string_id", "sensor_id"),
)


class EventNumbering:
    """Numbers the events in the order of their first rows, and counts their hits."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[int, ...], int] = {}
        self._counts: list[int] = []
        self._names: list[str] = []
        self.is_grouped = True
        """Whether each event's rows have followed one another so far."""

    def add(self, rows: Columns) -> Array:
        """The event number of each of the next rows."""
        self._names = [name for name in EVENT_COLUMNS if name in rows]
        keys = np.stack([rows[name] for name in self._names], axis=1)
        if not len(keys):
            return np.zeros(0, np.int64)
        starts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]).any(axis=1)))
        lengths = np.diff(starts, append=len(keys))
        firsts, key_of_run = _distinct_rows(keys[starts])
        numbers = np.empty(len(firsts), np.int64)
        totals = np.bincount(key_of_run, lengths).astype(np.int64)
        latest = len(self._counts) - 1
        for index in np.argsort(firsts):
            key = tuple(keys[starts[firsts[index]]].tolist())
            numbers[index] = number = self._numbers.setdefault(key, len(self._numbers))
            if number == len(self._counts):
                self._counts.append(0)
            self._counts[number] += int(totals[index])
        self.is_grouped &= bool(np.all(np.diff(numbers[key_of_run], prepend=latest) >= 0))
        check_event_count(len(self._counts))
        largest = max(numbers.tolist(), key=self._counts.__getitem__)
        check_hit_counts(np.array([self._counts[largest]]), largest)
        return np.repeat(numbers[key_of_run], lengths)

    @property
    def n_hits(self) -> Array:
        return np.array(self._counts, np.int64)

    @property
    def table(self) -> Columns:
        keys = np.array(list(self._numbers), np.int64).reshape(-1, len(self._names))
        return {name: keys[:, index].copy() for index, name in enumerate(self._names)}


def _distinct_rows(keys: Array) -> tuple[Array, Array]:
    """Where each distinct row first is, and which each row is. Faster than unique(axis=0)."""
    label = np.zeros(len(keys), np.int64)
    for column in keys.T:
        label = label * len(keys) + np.unique(column, return_inverse=True)[1]
    return np.unique(label, return_index=True, return_inverse=True)[1:]


def check_columns(columns: Collection[str], headings: Sequence[str]) -> None:
    for name in ("event_id", "time"):
        if name not in columns:
            raise missing_column(name, headings)
    has_channels = "module_id" in columns and "channel" in columns
    if not (has_channels or any(name in columns for name in ("pos_x", "pmt_id", "sensor_id"))):
        raise InputError(
            f"none of the columns ({', '.join(headings)[:300]}) says where a hit is",
            "Add x, y and z, or pmt_id.",
        )


def hit_columns(rows: Columns) -> Columns:
    """The columns of the hits themselves, with a sensor's number turned into a PMT id."""
    hits = {name: column for name, column in rows.items() if name not in EVENT_COLUMNS}
    sensor_id = hits.pop("sensor_id", None)
    if sensor_id is not None and not {"pos_x", "pmt_id", "channel"} & set(hits):
        is_per_string = "string_id" in hits
        hits["pmt_id"] = (
            sensor_address(hits["string_id"], sensor_id) if is_per_string else sensor_id
        )
    return hits
