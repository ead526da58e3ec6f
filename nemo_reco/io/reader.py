"""What a format's module provides: events as the file has them, before hits meet a detector."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_EVENTS_PER_FILE, MAX_HITS_PER_EVENT
from nemo_reco.detector.geometry import Detector
from nemo_reco.events import offsets_of

MISSING_ID = -(2**62)
"""Stands for an id that is blank or NaN. No detector has it."""

POSITION = ("pos_x", "pos_y", "pos_z")
DIRECTION = ("dir_x", "dir_y", "dir_z")

BLOCK_HITS = 100_000
"""How much a pass over a whole file holds at a time."""


class Times(Enum):
    """What has still to be done to a file's hit times."""

    RAW = auto()
    """Add each PMT's t0 and subtract the slewing."""
    UNSLEWED = auto()
    CALIBRATED = auto()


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


class Reader(ABC):
    """An open file of events. A subclass sets `n_hits`, and whichever defaults do not fit it."""

    format_name: ClassVar[str]
    n_hits: Array
    times = Times.CALIBRATED
    detector: Detector | None = None
    """The file's own, if it has one."""
    sensor: str | None = None
    medium = "water"

    def __init__(self, path: Path, resources: ExitStack) -> None:
        """Whatever must be closed afterwards goes on `resources`."""
        self.metadata: dict[str, Any] = {}

    @staticmethod
    @abstractmethod
    def recognises(path: Path, head: bytes) -> bool:
        """Whether the file, which starts with the bytes `head`, is of this format."""

    @abstractmethod
    def read(self, start: int, stop: int) -> RawEvents:
        """Rows ``start:stop``. The columns are the same for every range, even an empty one."""

    def read_hits(self, start: int, stop: int) -> Columns:
        """Worth overriding where the tracks are slow to read."""
        return self.read(start, stop).hits

    def truth_origins(self, detector: Detector) -> list[Array]:
        """Where the origin of the truth may lie in the detector's frame, the likeliest first."""
        return [np.zeros(3)]


def blocks(n_hits: Array, hits_per_block: int = BLOCK_HITS) -> Iterator[tuple[int, int]]:
    """Consecutive ranges of events, each with at least one event and about that many hits."""
    offsets, start = offsets_of(n_hits), 0
    while start < len(n_hits):
        fitting = int(np.searchsorted(offsets, offsets[start] + hits_per_block, "right")) - 1
        stop = max(fitting, start + 1)
        yield start, stop
        start = stop


def event_of_row(counts: Array) -> Array:
    """For rows that lie event after event, the event that each belongs to."""
    return np.repeat(np.arange(len(counts)), counts)


def rows_of(table: Columns, start: int, stop: int) -> Columns:
    return {name: column[start:stop] for name, column in table.items()}


def is_whole(values: Array) -> bool:
    finite = values[np.isfinite(values)]
    return bool(np.all(abs(finite - np.round(finite)) < 1e-6))


def as_ids(values: Array, name: str, *, may_be_missing: bool = False) -> Array:
    """Whole numbers of any type as int64."""
    if values.dtype.kind == "f":
        known = np.isfinite(values)
        values = np.where(known, values.astype(np.float64), float(MISSING_ID))
        wrong = (values != np.round(values)) | (abs(values) >= 2.0**63)
        if wrong.any():
            raise InputError(f"{name} holds {values[wrong][0]:g}", "Give whole numbers.")
        if not may_be_missing and not known.all():
            raise InputError(f"{name} is blank or NaN in some rows", "Fill or remove them.")
    elif values.dtype == np.uint64 and np.any(values >= 2**63):
        raise InputError(f"{name} holds {values.max()}", "Give numbers below 2^63.")
    return values.astype(np.int64, copy=False)


def check_event_count(count: int) -> None:
    if count > MAX_EVENTS_PER_FILE:
        raise InputError(
            f"the file claims {count:,} events, more than the limit of {MAX_EVENTS_PER_FILE:,}",
            "Split it, if it is not damaged.",
        )


def check_hit_counts(n_hits: Array, first_row: int = 0) -> None:
    wrong = np.flatnonzero((n_hits < 0) | (n_hits > MAX_HITS_PER_EVENT))
    if len(wrong):
        raise InputError(
            f"the event claims {n_hits[wrong[0]]:,} hits, and the limit is {MAX_HITS_PER_EVENT:,}",
            "Remove or split it, if the file is not damaged.",
            place=f"event row {first_row + wrong[0]}",
        )
