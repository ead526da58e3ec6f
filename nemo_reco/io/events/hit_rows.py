"""Gather rows of hits, in any order, into events. Tables and users' arrays share this."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco._support.errors import InputError, suggest
from nemo_reco._support.limits import check_event_count, check_hit_counts
from nemo_reco.io.containers.clock import EventClocks, date_columns
from nemo_reco.io.containers.headings import known_columns, missing_column
from nemo_reco.io.detectors.channel_map import sensor_address
from nemo_reco.io.events.reader import Reader, event_of_row
from nemo_reco.io.faults import warn
from nemo_reco.tables.events import DIRECTION, POSITION, concatenate_columns

EVENT_COLUMNS = ("event_id", "run_id", "sub_run", "sub_event")
DATE_COLUMNS = ("utc_s", "utc_ns")
HIT_COLUMNS = (
    *("time", "charge", "tot", "triggered", "tdc", "t0", *POSITION, *DIRECTION),
    *("pmt_id", "module_id", "channel", "string_id", "sensor_id"),
)
_LONGEST_EVENT_S = 1e-3
_FEWEST_ROWS = 5  # that may be an event of their own
_NEARLY_SORTED = 0.1  # the most `_disorder` of sorted tables that were joined
_MOST_IN_LONG_BLOCKS = 0.6  # one bright event among shuffled rows has up to half of the blocks
_KEEP_APART = (
    "If tables were joined, give them apart, or add a column run_id that tells them apart."
)


class HitRows:
    """Numbers the events in the order of their first rows, counts their hits and dates them."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[int, ...], int] = {}
        self._counts: list[int] = []
        self._names: list[str] = []
        self._dates: list[Columns] = []
        self._n_blocks, self._last = np.zeros(0, np.int64), -1
        self._start_s, self._n_near = np.zeros(0), np.zeros(0, np.int64)
        self.clocks = EventClocks()
        self.is_grouped = True
        """Whether each event's rows have followed one another so far."""

    def add(self, rows: Columns) -> Columns:
        """The hits in the next rows, with the number of each one's ``event``."""
        n_known, event = len(self._counts), self._numbered(rows)
        numbers, first = np.unique(event, return_index=True)
        first, time_ns = first[numbers >= n_known], self.clocks.times(rows, event)
        if "utc_s" in rows:
            self._dates.append(dates_among(take(rows, first)))
        moment_s = sum(
            np.nan_to_num(column.astype(float), posinf=0, neginf=0) * unit_s
            for column, unit_s in [(time_ns, 1e-9), *_stated_dates(rows)]
        )
        self._start_s = np.append(self._start_s, np.asarray(moment_s)[first])
        is_near = abs(moment_s - self._start_s[event]) < _LONGEST_EVENT_S
        self._n_near = self._tallied(self._n_near, event[is_near])
        return hit_columns(rows) | {"event": event, "time": time_ns}

    def _tallied(self, counts: Array, events: Array) -> Array:
        more = np.bincount(events, minlength=len(self._counts))
        more[: len(counts)] += counts
        return more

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
        goes_on = int(numbers[key_of_run[0]] == self._last)
        self._n_blocks = self._tallied(self._n_blocks, numbers[key_of_run[goes_on:]])
        self._last = int(numbers[key_of_run[-1]])
        check_event_count(len(self._counts))
        largest = max(numbers.tolist(), key=self._counts.__getitem__)
        check_hit_counts(np.array([self._counts[largest]]), largest)
        return np.repeat(numbers[key_of_run], lengths)

    def check_not_joined(self, reader: Reader) -> None:
        """Refuse different events under one id. `reader` has each event's hits in their order."""
        n_hits, ids = self.n_hits, self.table["event_id"]
        is_long = np.minimum(self._n_near, n_hits - self._n_near) >= _FEWEST_ROWS
        if is_long.any():
            cause = f"the hits of event {ids[is_long][0]} lie over a millisecond apart"
            raise InputError(cause, f"Give times in nanoseconds. {_KEEP_APART}")
        is_split = self._n_blocks > 1
        if not is_split.any():
            return
        disorder = _disorder(reader, is_split)
        if 0 in disorder.values():  # the table is sorted by that column
            return
        # Shuffled rows leave short blocks, and so do joined tables of which each was sorted.
        in_long_blocks = self._n_blocks[is_split & (n_hits >= _FEWEST_ROWS * self._n_blocks)].sum()
        starts_anew = min(disorder.get(name, 1) for name in ("time", "pmt_id")) < _NEARLY_SORTED
        if starts_anew or in_long_blocks > _MOST_IN_LONG_BLOCKS * self._n_blocks[is_split].sum():
            cause = (
                f"{is_split.sum():,} event ids come again further down, as {ids[is_split][0]} does"
            )
            cure = "If the rows of one id are truly one event, sort the table by its ids."
            raise InputError(cause, f"{_KEEP_APART} {cure}")

    @property
    def n_hits(self) -> Array:
        return np.array(self._counts, np.int64)

    @property
    def table(self) -> Columns:
        keys = np.array(list(self._numbers), np.int64).reshape(-1, len(self._names))
        ids = {name: keys[:, index].copy() for index, name in enumerate(self._names)}
        dates: Columns = concatenate_columns(self._dates or [{}])
        return ids | dates | self.clocks.columns(len(keys))


def _stated_dates(rows: Columns) -> list[tuple[Array, float]]:
    """Each column with its unit in seconds."""
    return [
        (rows[k], unit_s) for k, unit_s in zip(DATE_COLUMNS, (1, 1e-9), strict=True) if k in rows
    ]


def _disorder(reader: Reader, is_wanted: Array) -> dict[str, float]:
    """For each column that varies within these events, the share of its steps that go the rarer
    way, up or down."""
    steps: dict[str, Array] = defaultdict(lambda: np.zeros(2))
    for start, stop in reader.blocks():
        event = start + event_of_row(reader.n_hits[start:stop])
        after = 1 + np.flatnonzero((event[1:] == event[:-1]) & is_wanted[event[1:]])
        for name, column in reader.read_hits(start, stop).items():
            earlier, later = column[after - 1], column[after]
            steps[name] += np.sum(later > earlier), np.sum(later < earlier)
    return {name: counts.min() / counts.sum() for name, counts in steps.items() if counts.any()}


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
