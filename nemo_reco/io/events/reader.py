"""What a format's module provides: events as the file has them, before hits meet a detector."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vector_columns, vectors
from nemo_reco.parallel.chunks import bounded_ranges
from nemo_reco.tables.events import DIRECTION, POSITION, offsets_of
from nemo_reco.tables.origin import Origin
from nemo_reco.telescope.geometry import Detector

TRACK_FIELDS = (*POSITION, *DIRECTION, "time", "energy")
BLOCK_HITS = 100_000
"""How much a pass over a whole file holds at a time."""
_SAMPLE_EVENTS, _SAMPLE_HITS = 40, 150_000


@dataclass(frozen=True, eq=False)
class RawEvents:
    n_hits: Array
    hits: Columns
    """``time``; ``charge`` or ``tot`` if known; and where the hit is: ``pmt_id``, or ``module_id``
    with ``channel``, or ``pos_x/y/z`` (with ``dir_x/y/z``, ``string_id`` and those ids if known).
    Other columns, such as ``triggered``, are passed on."""
    table: Columns
    truth: Columns = field(default_factory=dict)
    losses: Columns = field(default_factory=dict)
    other_tracks: dict[str, Columns] = field(default_factory=dict)
    stamps: Columns = field(default_factory=dict)
    """What KM3NeT's files give to put the truth on the hits' clock; see `truth_clock`."""
    vetoes: Columns = field(default_factory=dict)
    """Vetoed PMTs, by ``pmt_id`` or by ``module_id`` and ``channel``; ``n_vetoed`` counts them."""
    other_showers: dict[str, Columns] = field(default_factory=dict)


class Reader(ABC):
    """An open file of events. A subclass sets `n_hits`, and whichever defaults do not fit it."""

    format_name: str
    n_hits: Array
    detector: Detector | None = None
    """The file's own, if it has one."""
    sensor: str | None = None
    medium = "water"
    has_own_record = False
    """Whether this program wrote the file, and with it what is known of the events' origin."""

    def __init__(self, path: Path, resources: ExitStack, table: str | None) -> None:
        """Whatever must be closed afterwards goes on `resources`. `table` is the user's choice
        in a file with several tables of hits."""
        self.origin = Origin()
        self.detector_truth: Columns = {}
        self.notes: list[str] = []
        """What was assumed or left out, for ``info`` and a run's summary."""
        self.empty_columns: set[str] = set()
        """Those of the hits that hold only placeholders."""

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        """Whether the file, which starts with the bytes `head`, is of this format."""
        return False

    @cached_property
    def offsets(self) -> Array:
        """The row of each event's first hit, and the end of the last."""
        return offsets_of(self.n_hits)

    def blocks(self) -> Iterator[tuple[int, int]]:
        """The ranges of events for a pass over the whole file."""
        return bounded_ranges(self.n_hits, BLOCK_HITS)

    @abstractmethod
    def read(self, start: int, stop: int) -> RawEvents:
        """Rows ``start:stop``. The columns are the same for every range, even an empty one."""

    def expect_modules(self, module_ids: Array) -> None:  # noqa: B027
        """For a format that tells which modules sent data: these are all that could have."""

    def read_hits(self, start: int, stop: int) -> Columns:
        """Worth overriding where the tracks are slow to read."""
        return self.read(start, stop).hits

    def filled_hits(self, start: int, stop: int) -> Columns:
        return self.without_empty(self.read_hits(start, stop))

    def without_empty(self, hits: Columns) -> Columns:
        return {name: column for name, column in hits.items() if name not in self.empty_columns}

    def truth_origins(self, detector: Detector) -> list[Array]:
        """Where the origin of the truth may lie in the detector's frame, the likeliest first."""
        return [np.zeros(3)]


def event_of_row(counts: Array) -> Array:
    """For rows that lie event after event, the event that each belongs to."""
    return np.repeat(np.arange(len(counts)), counts)


def first_of_each(counts: Array, values: Array, missing: float = np.nan) -> Array:
    """Of values that lie event after event, each event's first."""
    return np.append(values, missing)[np.where(counts > 0, offsets_of(counts)[:-1], -1)]


def best_of_each_event(
    counts: Array, tracks: Columns, is_candidate: Array, ranks: list[Array]
) -> Columns:
    """One row an event, NaN where it has no candidate. Of equals, the first listed wins."""
    rows = np.flatnonzero(is_candidate)
    event = event_of_row(counts)[rows]
    order = np.lexsort([*(-rank[rows].astype(np.float64) for rank in reversed(ranks)), event])
    events, first = np.unique(event[order], return_index=True)
    best = {name: np.full(len(counts), np.nan) for name in tracks}
    for name, column in best.items():
        column[events] = tracks[name][rows[order[first]]]
    direction = vectors(best, "dir")
    length = np.linalg.norm(direction, axis=1, keepdims=True)
    return best | vector_columns("dir", direction / np.where(length > 0, length, np.nan))


def is_whole(values: Array) -> bool:
    finite = values[np.isfinite(values)]
    return bool(np.all(abs(finite - np.round(finite)) < 1e-6))


def sample_range(n_hits: Array) -> tuple[int, int]:
    """The first events, by which a file is judged."""
    first = int(np.argmax(n_hits > 0)) if len(n_hits) else 0
    _, count = next(bounded_ranges(n_hits[first : first + _SAMPLE_EVENTS], _SAMPLE_HITS), (0, 0))
    return first, first + count
