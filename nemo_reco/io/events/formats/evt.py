"""The ASCII .evt format of ANTARES, NEMO and early KM3NeT: lines of ``tag: values``."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_HITS_PER_EVENT, check_event_count
from nemo_reco.io.containers.clock import TICK_NS, date_columns
from nemo_reco.io.containers.text import line_blocks, split_numbers, text_start
from nemo_reco.io.events.generator_weights import Weights
from nemo_reco.io.events.reader import (
    BLOCK_HITS,
    RawEvents,
    Reader,
    best_of_each_event,
    first_of_each,
    is_whole,
)
from nemo_reco.io.events.spool import Spool
from nemo_reco.io.events.true_particles import (
    leading_muons,
    neutrino_truth,
    stated_origins,
    uses_geant3,
)
from nemo_reco.io.faults import COPY_AGAIN, reading
from nemo_reco.io.ids import as_ids
from nemo_reco.tables.events import DIRECTION, POSITION, offsets_of
from nemo_reco.telescope.geometry import Detector

_START = re.compile(r"^[^\S\n]*start_(run|event)\s*:", re.I | re.M)
# Fixed-width Fortran output lets a minus sign touch the number before it.
_TOUCHING_MINUS = re.compile(r"(?<=[\d.])-")
_COLUMNS = {
    "hit_raw": ("id", "pmt_id", "charge", "time"),
    "hit": ("id", "pmt_id", "charge", "time"),
    "track_in": ("id", *POSITION, *DIRECTION, "energy", "time", "type"),
    "neutrino": (
        "id",
        *POSITION,
        *DIRECTION,
        "energy",
        "time",
        "x",
        "inelasticity",
        "channel",
        "type",
        "current",
    ),
    "weights": ("w1", "w2"),
    "w2list": ("phase_space",),
    "eventtime": ("seconds", "ticks"),
}
_STRICT_TAGS = ("hit_raw", "hit", "track_in")
"""The others differ between generators, so what they lack is NaN."""
_HEADER_TAGS = (
    *("start_run", "coord_origin", "cut_nu", "spectrum", "genvol"),
    *("livetime", "tgen", "model", "primary", "can", "fixedcan", "simul", "physics", "flux"),
)
_LISTED_TAGS = ("simul", "physics", "flux")
"""These hold words, and may come several times."""
_LEAST_TYPICAL_TOT_NS = 10


@dataclass
class _Event:
    event_id: int
    line_number: int
    rows: dict[str, list[Array]] = field(default_factory=lambda: {tag: [] for tag in _COLUMNS})
    n_rows: int = 0


class EvtReader(Reader):
    format_name = "ASCII .evt"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        return _START.search(text_start(path)) is not None

    def __init__(self, path: Path, resources: ExitStack, table: str | None) -> None:
        super().__init__(path, resources, table)
        self._header: dict[str, str] = {}
        spools = {tag: Spool(resources) for tag in _COLUMNS}
        counts: dict[str, list[Array]] = {tag: [] for tag in _COLUMNS}
        event_ids: list[int] = []
        for batch in _batches(_events(path, self._header)):
            event_ids += [event.event_id for event in batch]
            check_event_count(len(event_ids))
            for tag, spool in spools.items():
                batch_counts, columns = _columns(batch, tag)
                counts[tag].append(batch_counts)
                spool.append(columns)
        self._table = {"event_id": np.array(event_ids, np.int64)}
        run = _words(self._header.get("start_run", ""))
        if run and run[0].isdecimal():
            self._table["run_id"] = np.full(len(event_ids), int(run[0]))
        # hit_raw is what the electronics would record; hit is only the light that made it.
        tag = "hit_raw" if spools["hit_raw"].n_rows else "hit"
        self._hits, self.n_hits = spools[tag], np.concatenate(counts[tag])
        self._amplitude_is_tot = tag == "hit_raw" and _is_tot(self._hits.read(0, 10_000)["charge"])
        self._lists = {
            name: (spools[name], offsets_of(np.concatenate(counts[name])))
            for name in ("track_in", "neutrino", "weights", "w2list", "eventtime")
        }
        if spools["eventtime"].n_rows:
            date = self._first_listed("eventtime", 0, len(event_ids))
            self._table |= date_columns(date["seconds"], TICK_NS * np.nan_to_num(date["ticks"]))
        self._is_geant3 = uses_geant3(spools["track_in"].read(0, 10_000), is_usual=True)
        numbers = {name: " ".join(_words(text)) for name, text in self._header.items()}
        names = {name: self._header.get(name, "") for name in _LISTED_TAGS}
        self._weights = Weights(numbers | names, len(event_ids), self._truth)
        self.origin = self._weights.origin
        self.notes += self._weights.notes
        amplitude = "times over threshold" if self._amplitude_is_tot else "photoelectrons"
        self.notes.append(f"hits are from {tag}, and their amplitudes are taken as {amplitude}")

    def read(self, start: int, stop: int) -> RawEvents:
        hits = self._hits.read(self.offsets[start], self.offsets[stop])
        if self._amplitude_is_tot:
            hits["tot"] = hits.pop("charge")
        table, truth = take(self._table, slice(start, stop)), self._truth(start, stop)
        return self._weights.applied(RawEvents(self.n_hits[start:stop], hits, table, truth), start)

    def truth_origins(self, detector: Detector) -> list[Array]:
        return stated_origins(" ".join(_words(self._header.get("coord_origin", ""))))

    def _truth(self, start: int, stop: int) -> Columns:
        has = {tag: spool.n_rows > 0 for tag, (spool, _) in self._lists.items()}
        if not (has["track_in"] or has["neutrino"]):
            return {}
        truth = leading_muons(*self._listed("track_in", start, stop), geant3=self._is_geant3)
        if has["neutrino"]:
            counts, rows = self._listed("neutrino", start, stop)
            truth |= neutrino_truth(best_of_each_event(counts, rows, rows["type"] != 0, []))
        for tag, name in [("weights", "w2"), ("w2list", "phase_space")]:
            truth[name] = self._first_listed(tag, start, stop)[name]
        return truth

    def _first_listed(self, tag: str, start: int, stop: int) -> Columns:
        counts, rows = self._listed(tag, start, stop)
        return {name: first_of_each(counts, column) for name, column in rows.items()}

    def _listed(self, tag: str, start: int, stop: int) -> tuple[Array, Columns]:
        spool, offsets = self._lists[tag]
        return np.diff(offsets[start : stop + 1]), spool.read(offsets[start], offsets[stop])


def _is_tot(amplitudes: Array) -> bool:
    """KM3NeT wrote times over threshold here. Most hits are one photoelectron, or about 25 ns."""
    return is_whole(amplitudes) and bool(np.mean(amplitudes >= _LEAST_TYPICAL_TOT_NS) > 0.5)


def _columns(events: list[_Event], tag: str) -> tuple[Array, Columns]:
    names = _COLUMNS[tag]
    counts = np.array([sum(map(len, event.rows[tag])) for event in events], np.int64)
    rows = np.vstack([np.zeros((0, len(names))), *(r for event in events for r in event.rows[tag])])
    columns = {name: column for name, column in zip(names, rows.T, strict=True) if name != "id"}
    if "pmt_id" in columns:
        columns["pmt_id"] = as_ids(columns["pmt_id"], f"the PMT id of {tag}", may_be_missing=True)
    return counts, columns


def _batches(events: Iterator[_Event]) -> Iterator[list[_Event]]:
    batch, size = [], 0
    for event in events:
        batch.append(event)
        size += event.n_rows + 10
        if size > BLOCK_HITS:
            yield batch
            batch, size = [], 0
    yield batch


def _runs_of_lines(path: Path) -> Iterator[tuple[str, int, list[str]]]:
    """Consecutive lines with one tag: the tag, the first line's number, and their values."""
    for number, lines in line_blocks(path):
        for tag, run in groupby((line.partition(":") for line in lines), lambda parts: parts[0]):
            values = [parts[2] for parts in run]
            yield tag.strip().lower(), number, values
            number += len(values)


def _events(path: Path, header: dict[str, str]) -> Iterator[_Event]:
    """The file's events. The tags of its header go into `header`."""
    event, is_in_header, last_line = None, False, 0
    for tag, number, values in _runs_of_lines(path):
        last_line = number + len(values) - 1
        if tag == "start_event":
            if event or len(values) > 1:
                cause = "the event that starts here has no end_event"
                place = f"line {event.line_number if event else number}"
                raise InputError(cause, COPY_AGAIN, place=place)
            with reading(path, f"line {number}"):
                event_id = as_ids(_numbers(values, 1, number)[0], "start_event")
            event, is_in_header = _Event(int(event_id[0]), number), False
        elif tag == "end_event":
            if event:
                yield event
            event, is_in_header = None, False
        elif event and tag in _COLUMNS:
            event.rows[tag].append(_rows(tag, values, number))
            event.n_rows += len(values)
            if event.n_rows > 2 * MAX_HITS_PER_EVENT:
                cause = f"the event has more hits than the limit of {MAX_HITS_PER_EVENT:,}"
                raise InputError(cause, "Remove it.", place=f"line {event.line_number}")
        elif tag in _STRICT_TAGS:
            cause = f"there is a {tag} outside any event"
            raise InputError(cause, "Is a start_event line lost?", place=f"line {number}")
        elif not event and (stem := re.sub(r"_\d+$", "", tag)) in _HEADER_TAGS:
            if stem in _LISTED_TAGS:
                header[stem] = "\n".join([*header.get(stem, "").splitlines(), *values])
            header.setdefault(stem, " ".join(values))
            is_in_header |= tag == "start_run"
    if event or is_in_header:
        cause = "the file is truncated: it ends without end_event"
        raise InputError(cause, COPY_AGAIN, place=f"line {last_line}")


def _words(values: str) -> list[str]:
    return split_numbers(_TOUCHING_MINUS.sub(" -", values).lower().replace("d", "e"))


def _rows(tag: str, lines: list[str], first_line: int) -> Array:
    count = len(_COLUMNS[tag])
    if tag in _STRICT_TAGS:
        return _numbers(lines, count, first_line)
    rows = np.full((len(lines), count), np.nan)
    for row, line in zip(rows, lines, strict=True):
        for place, word in enumerate(_words(line)[:count]):
            with suppress(ValueError):
                row[place] = float(word)
    return rows


def _numbers(lines: list[str], count: int, first_line: int) -> Array:
    """The first `count` numbers of each line. More may follow."""
    if lines[0].strip():
        try:
            rows = np.loadtxt(lines, usecols=range(count), ndmin=2, comments=None)
            if len(rows) == len(lines):
                return rows
        except ValueError:
            pass
    rows = np.empty((len(lines), count))
    for row, line in enumerate(lines):
        try:
            rows[row] = np.array(_words(line)[:count], float).reshape(count)
        except ValueError:
            raise InputError(
                f"'{line.strip()[:80]}' does not start with {count} numbers",
                "Correct the line, or copy the file again if it is truncated.",
                place=f"line {first_line + row}",
            ) from None
    return rows
