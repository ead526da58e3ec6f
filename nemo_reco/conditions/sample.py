"""Go once through a stretch: count the hits of all its events, and set some aside to be fitted."""

import math
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import pairwise
from tempfile import SpooledTemporaryFile
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, row_hashes
from nemo_reco._support.errors import InputError
from nemo_reco.conditions.counting import counts_of
from nemo_reco.conditions.stretch import Stretch
from nemo_reco.parallel.workers import on_threads
from nemo_reco.tables.events import Events, concatenate_columns
from nemo_reco.tables.origin import Origin
from nemo_reco.telescope.dates import are_in_order, dates_of
from nemo_reco.telescope.geometry import Detector

Read = Callable[[int, int, int], Events]
"""Gives the events of an input from one row up to another."""
Evidence = dict[str, Columns]
"""Tables by name. Each has the column ``moment``, and those of two times can be joined."""
_Counted = tuple[Events, Array, Array, Array]
"""Events with their moments and the hashes of their hits; and the module of each PMT."""

MOST_EVENTS = 4000  # that are set aside
_HITS_PER_EVENT = 4000  # fewer are set aside if they have more than this on average
_KNOT_EVENTS = 50  # of those, from one knot to the next,
_MOST_KNOTS = 100  # unless that would make more knots
_READ_HITS = 1_000_000
_HELD_BYTES = 16_000_000  # what does not fit goes to a temporary file
_CHARGES_PER_READ = 200  # are kept for their quartile


class Piece(NamedTuple):
    """Some events of one input, without their truth."""

    number: int
    moments: Array
    events: Events


class Sample(ExitStack):
    """Events that cannot be read, are empty, or repeat others give no evidence."""

    def __init__(
        self, stretch: Stretch, read: Read, jobs: int | None, most_events: int = MOST_EVENTS
    ) -> None:
        super().__init__()
        self.stretch, self.n_events = stretch, int(stretch.first_moments[-1])
        size = max(self.n_events, sum(part.n_hits for part in stretch.parts) / _HITS_PER_EVENT)
        self._stride = math.ceil(size / most_events)
        self.knots = _knots(stretch, max(_KNOT_EVENTS * self._stride, self.n_events / _MOST_KNOTS))
        self.dates_s = np.full(self.n_events, np.nan)
        self.detectors: list[Detector] = []
        self.origin = Origin()
        self.damage: InputError | None = None
        """The first reason why some events could not be read. A run meets it again in its turn."""
        self._file = self.enter_context(SpooledTemporaryFile(_HELD_BYTES))  # noqa: SIM115
        self._pieces: list[tuple[int, Detector]] = []
        self._module_of_pmt = np.zeros(0, int)
        self._pmt_hits = np.zeros(0, int)
        self._has_one_list_of_pmts = True
        self._counted: set[int] = set()
        self._set_aside: set[int] = set()
        self.evidence = joined(on_threads(self._counts, self._scanned(read), jobs))
        self.are_dated = are_in_order(self.dates_s)
        self.is_enabled = np.zeros(len(stretch.layout.string), bool)
        """By module: whether it is stated to have a working PMT."""
        if self.evidence:
            first = self.detectors[0]
            self.is_enabled[stretch.layout.rows_of(first)[first.enabled]] = True
        if self._pmt_hits.any() and self._has_one_list_of_pmts:
            hits = self._pmt_hits.clip(max=255).astype(np.uint8)[None]
            self.evidence["pmts"] = {"moment": np.array([self.n_events - 1]), "hits": hits}

    def __len__(self) -> int:
        return len(self._pieces)

    @property
    def n_set_aside(self) -> int:
        return len(self._set_aside)

    def pieces(self, numbers: Iterable[int]) -> Iterator[Piece]:
        for number in numbers:
            place, detector = self._pieces[number]
            self._file.seek(place)
            moments, columns = pickle.load(self._file)
            yield Piece(number, moments, Events(detector, **columns))

    def _scanned(self, read: Read) -> Iterator[_Counted]:
        def read_span(span: tuple[int, int]) -> tuple[Events | InputError, Array]:
            (part, row), moments = self.stretch.place_of(span[0]), np.arange(*span)
            try:
                return read(part.input_index, row, row + len(moments)), moments
            except InputError as error:
                return error, moments

        # One thread reads ahead, in order.
        for events, moments in on_threads(read_span, self._spans(), 1):
            if isinstance(events, InputError):
                self.damage = self.damage or events
            else:
                yield from self._taken_in(events, moments)

    def _spans(self) -> Iterator[tuple[int, int]]:
        """The moments that are read at once."""
        for start, stop in pairwise(np.union1d(self.knots, self.stretch.first_moments).tolist()):
            part, _ = self.stretch.place_of(start)
            n_hits = (stop - start) * (part.n_hits + 1) / (part.stop - part.start)
            edges = np.linspace(start, stop, math.ceil(n_hits / _READ_HITS) + 1).astype(int)
            yield from pairwise(np.unique(edges).tolist())

    def _taken_in(self, events: Events, moments: Array) -> Iterator[_Counted]:
        self.dates_s[moments], detector = dates_of(events.table), events.detector
        if not (self.detectors and _are_alike(detector, self.detectors[-1])):
            self.detectors.append(detector)
            self._module_of_pmt = self.stretch.layout.rows_of(detector)
            is_same = np.array_equal(detector.pmt_id, self.detectors[0].pmt_id)
            self._has_one_list_of_pmts &= detector.is_complete and is_same
        if not len(self._pmt_hits):
            self.origin, self._pmt_hits = events.origin, np.zeros(len(detector), int)
        table: Columns = {
            name: events.table[name] for name in ("event_id", "n_vetoed") if name in events.table
        }
        shifts = {name: column for name, column in events.hit_columns.items() if "shift" in name}
        events = Events(
            self.detectors[-1],
            events.offsets,
            events.pmt,
            events.time,
            events.charge,
            table,
            shifts,
            vetoes=events.vetoes,
        )
        keys, is_filled = np.zeros(len(events), np.int64), events.n_hits > 0
        sums = np.add.reduceat(events.time, events.offsets[:-1][is_filled])
        keys[is_filled] = row_hashes([events.n_hits[is_filled], sums])

        count = math.ceil(len(events) / self._stride)
        rows = _new_rows(keys, (len(events) - count) // 2 + np.arange(count), self._set_aside)
        if len(rows):
            self._pieces.append((self._file.tell(), events.detector))
            columns = vars(_rows_of(events, rows)).copy()
            if self._has_one_list_of_pmts:
                self._pmt_hits += np.bincount(columns["pmt"], minlength=len(detector))
            del columns["detector"]
            pickle.dump((moments[rows], columns), self._file, pickle.HIGHEST_PROTOCOL)
        if len(rows := _new_rows(keys, np.arange(len(events)), self._counted)):
            yield _rows_of(events, rows), moments[rows], keys[rows], self._module_of_pmt

    def _counts(self, task: _Counted) -> Evidence:
        events, moments, keys, module_of_pmt = task
        counts = counts_of(events, moments, module_of_pmt, self.stretch.layout.string)
        counts["events"]["key"] = keys
        charges = events.charge[
            np.linspace(0, len(events.charge) - 1, _CHARGES_PER_READ, dtype=int)
        ]
        return counts | {"charges": {"moment": moments[:1], "charge": charges[None]}}


def joined(parts: Iterable[Evidence]) -> Evidence:
    by_name: dict[str, list[Columns]] = {}
    for part in parts:
        for name, table in part.items():
            by_name.setdefault(name, []).append(table)
    return {name: concatenate_columns(tables) for name, tables in by_name.items()}


def _knots(stretch: Stretch, width: float) -> Array:
    """About `width` apart, and at the start of each part unless that is much shorter."""
    knots = [0]
    for start, stop in pairwise(stretch.first_moments.tolist()):
        for moment in np.linspace(start, stop, max(round((stop - start) / width), 1) + 1)[:-1]:
            if moment - knots[-1] >= width / 2:
                knots.append(int(moment))
    return np.array(knots)


def _are_alike(detector: Detector, other: Detector) -> bool:
    names = ("pmt_id", "position", "direction", "enabled")
    return detector is other or all(
        np.array_equal(getattr(detector, name), getattr(other, name)) for name in names
    )


def _new_rows(keys: Array, rows: Array, seen: set[int]) -> Array:
    new = []
    for row, key in zip(rows.tolist(), keys[rows].tolist(), strict=True):
        if key and key not in seen:
            seen.add(key)
            new.append(row)
    return np.array(new, int)


def _rows_of(events: Events, rows: Array) -> Events:
    if len(rows) == len(events):
        return events
    return events[rows[0] : rows[-1] + 1] if np.ptp(rows) < len(rows) else events[rows]
