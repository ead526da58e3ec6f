"""Gather rows of hits, in any order, into events. Tables and users' arrays share this."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco._support.errors import InputError, suggest
from nemo_reco._support.limits import check_event_count, check_hit_counts
from nemo_reco.io.containers.clock import EventClocks, date_columns
from nemo_reco.io.containers.headings import known_columns, missing_column
from nemo_reco.io.detectors.channel_map import sensor_address
from nemo_reco.io.faults import warn
from nemo_reco.tables.events import DIRECTION, POSITION, concatenate_columns

EVENT_COLUMNS = ("event_id", "run_id", "sub_run", "sub_event")
DATE_COLUMNS = ("utc_s", "utc_ns")
HIT_COLUMNS = (
    *("time", "charge", "tot", "triggered", "tdc", "t0", *POSITION, *DIRECTION),
    *("pmt_id", "module_id", "channel", "string_id", "sensor_id"),
)


class HitRows:
    """Numbers the events in the order of their first rows, counts their hits and dates them."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[int, ...], int] = {}
        self._counts: list[int] = []
        self._names: list[str] = []
        self._dates: list[Columns] = []
        self._n_stretches, self._last = 0, -1
        self.clocks = EventClocks()
        self.is_grouped = True
        """Whether each event's rows have followed one another so far."""

    def add(self, rows: Columns) -> Columns:
        """The hits in the next rows, with the number of each one's ``event``."""
        n_known, event = len(self._counts), self._numbered(rows)
        if "utc_s" in rows:
            numbers, first = np.unique(event, return_index=True)
            self._dates.append(dates_among(take(rows, first[numbers >= n_known])))
        return hit_columns(rows) | {"event": event, "time": self.clocks.times(rows, event)}

    def _numbered(self, rows: Columns) -> Array:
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
        self._n_stretches += len(starts) - int(numbers[key_of_run[0]] == self._last)
        self._last = int(numbers[key_of_run[-1]])
        check_event_count(len(self._counts))
        largest = max(numbers.tolist(), key=self._counts.__getitem__)
        check_hit_counts(np.array([self._counts[largest]]), largest)
        return np.repeat(numbers[key_of_run], lengths)

    def warn_if_joined(self, path: Path) -> None:
        """Rows in any order are fine, but long separate stretches of one id are what joining
        tables with the same ids leaves."""
        n_events, n_rows = len(self._counts), sum(self._counts)
        least_rows = 5 if self._n_stretches <= 3 * n_events else 50
        if self._n_stretches > n_events and n_rows >= least_rows * self._n_stretches:
            warn(
                path,
                f"{n_events:,} event ids come in {self._n_stretches:,} separate blocks of rows, "
                "and blocks with one id are fused into one event. If tables were joined, give "
                "them as separate files, or add a column run_id that tells them apart.",
            )

    @property
    def n_hits(self) -> Array:
        return np.array(self._counts, np.int64)

    @property
    def table(self) -> Columns:
        keys = np.array(list(self._numbers), np.int64).reshape(-1, len(self._names))
        ids = {name: keys[:, index].copy() for index, name in enumerate(self._names)}
        dates: Columns = concatenate_columns(self._dates or [{}])
        return ids | dates | self.clocks.columns(len(keys))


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
    if not _has_place(columns):
        raise InputError(
            f"none of the columns ({', '.join(headings)[:300]}) says where a hit is",
            "Add x, y and z, or pmt_id.",
        )


def hit_columns(rows: Columns) -> Columns:
    """The columns of the hits themselves, with a sensor's number turned into a PMT id."""
    hits = {
        name: column
        for name, column in rows.items()
        if name not in (*EVENT_COLUMNS, *DATE_COLUMNS, "clock_s")
    }
    sensor_id = hits.pop("sensor_id", None)
    if sensor_id is not None and not {"pos_x", "pmt_id", "channel"} & set(hits):
        is_per_string = "string_id" in hits
        hits["pmt_id"] = (
            sensor_address(hits["string_id"], sensor_id) if is_per_string else sensor_id
        )
    return hits


def dates_among(columns: Columns) -> Columns:
    """From columns with a row for each event."""
    if "utc_s" not in columns:
        return {}
    return date_columns(columns["utc_s"], columns.get("utc_ns", np.zeros(len(columns["utc_s"]))))


def are_hits(headings: Sequence[str]) -> bool:
    columns = known_columns(headings)
    return "time" in columns and _has_place(columns)


def chosen_table(sizes: dict[str, int], wanted: str | None, path: Path) -> str:
    """Of a file's tables of hits, the one that the user names, or else the largest."""
    if wanted is not None and wanted not in sizes:
        raise InputError(f"there is no table of hits '{wanted}'", suggest(wanted, sizes))
    if wanted is None and len(sizes) > 1:
        wanted = max(sizes, key=sizes.__getitem__)
        others = ", ".join(name for name in sizes if name != wanted)
        warn(path, f"reading the largest table of hits, {wanted}. --table chooses from: {others}.")
    return wanted or next(iter(sizes))


def medium_of(headings: Sequence[str]) -> str:
    """IceCube's names give it away."""
    return (
        "ice" if {text.strip().lower() for text in headings} >= {"dom_x", "dom_time"} else "water"
    )


def _has_place(columns: Collection[str]) -> bool:
    has_channels = "module_id" in columns and "channel" in columns
    return has_channels or any(name in columns for name in ("pos_x", "pmt_id", "sensor_id"))
