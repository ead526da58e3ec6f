"""A batch of events: the hits of all of them in flat arrays, cut by offsets."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco.tables.origin import Origin
from nemo_reco.tables.trials import (
    has_trials,
    job_numbers,
    rows_of_selection,
    selected_inputs,
    spare_share,
    with_trials_kept,
)
from nemo_reco.telescope.geometry import Detector

POSITION = ("pos_x", "pos_y", "pos_z")
DIRECTION = ("dir_x", "dir_y", "dir_z")
VERTEX = ("vertex_x", "vertex_y", "vertex_z")
TRUE_TIMES = ("time", "vertex_time")
NEUTRINO_COLUMNS = (
    "neutrino_type",
    "neutrino_energy",
    *(f"neutrino_{name}" for name in DIRECTION),
    *VERTEX,
    "vertex_time",
    "inelasticity",
    "is_cc",
)


@dataclass(frozen=True, eq=False)
class Events:
    """A batch of events in one detector.

    Index it with a row, a slice, a mask or row numbers for a subset. A slice has its share of the
    trials or the live time, and a selection by a mask or row numbers keeps them all. Hits are
    usable ones only: finite, and on enabled PMTs.

    Attributes
    ----------
    detector : Detector
        The PMTs, lit or not.
    offsets : ndarray
        Event i owns the hits ``offsets[i]:offsets[i + 1]``.
    pmt : ndarray
        Each hit's row in the detector (not its id).
    time : ndarray
        Calibrated times in nanoseconds, float64.
    charge : ndarray
        Photoelectrons, float32.
    table : dict of ndarray
        Per event: ``event_id``, and ``run_id``, ``weight`` and others where known.
    hit_columns : dict of ndarray
        Per hit, where known: ``triggered``, ``signal``, and ``shift_x/y/z`` (m) for a PMT that has
        drifted from its place in the detector.
    truth : dict of ndarray
        Per event: ``pos_x/y/z`` (m), ``dir_x/y/z``, ``time`` (ns) and ``energy`` (GeV); NaN without
        a muon. With neutrinos also ``neutrino_type`` (PDG), ``neutrino_energy``,
        ``neutrino_dir_x/y/z``, ``vertex_x/y/z``, ``vertex_time``, ``inelasticity`` and ``is_cc``.
    losses : dict of ndarray
        Simulated showers, event after event; ``truth["n_losses"]`` counts each event's rows.
    other_tracks : dict of dict of ndarray
        Per event, other programs' fits (``jpp``), for comparison only.
    metadata : dict
        What holds for all events, such as how they were generated. It can be written as JSON.
    vetoes : dict of ndarray
        The ``pmt_id`` of PMTs that a high rate had switched off, event after event;
        ``table["n_vetoed"]`` counts each event's rows.
    detector_truth : dict of ndarray
        Per PMT of a simulated, miscalibrated detector: ``pmt_id``, ``string_offset_ns``,
        ``module_offset_ns``, ``lean_x_m``, ``lean_y_m`` and ``efficiency``.
    other_showers : dict of dict of ndarray
        As `other_tracks`, for their fits of a shower.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(3, seed=1)
    >>> events[events.event_id > 0].event_id.tolist()
    [1, 2]
    """

    detector: Detector
    offsets: Array
    pmt: Array
    time: Array
    charge: Array
    table: Columns
    hit_columns: Columns = field(default_factory=dict)
    truth: Columns = field(default_factory=dict)
    losses: Columns = field(default_factory=dict)
    other_tracks: dict[str, Columns] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    vetoes: Columns = field(default_factory=dict)
    detector_truth: Columns = field(default_factory=dict)
    other_showers: dict[str, Columns] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __repr__(self) -> str:
        return f"<Events: {len(self)} events, {len(self.time)} hits, {self.detector!r}>"

    @cached_property
    def origin(self) -> Origin:
        """`metadata` as a typed record. It is for nemo-reco's own use, and may change."""
        return Origin.of(self.metadata)

    @property
    def event_id(self) -> Array:
        """The id of each event."""
        return self.table["event_id"]

    @property
    def n_hits(self) -> Array:
        """The number of hits in each event."""
        return np.diff(self.offsets)

    @property
    def hit_position(self) -> Array:
        """Where each hit was, in metres; shape (hits, 3)."""
        position = self.detector.position[self.pmt]
        if "shift_x" in self.hit_columns:
            position += vectors(self.hit_columns, "shift")
        return position

    @property
    def _spare_share(self) -> float:
        return spare_share(len(self), self.origin.whole_size)

    def __getitem__(self, selection: int | slice | Array | Sequence[int]) -> "Events":
        rows, selects = rows_of_selection(selection, len(self))
        table, metadata = _take(self.table, rows), self.metadata
        if selects and has_trials(self.table):
            table = with_trials_kept(self.table, rows, job_numbers(self.table, [self.origin]))
            (origin,) = selected_inputs(self.table, rows, [self.origin], self._spare_share)
            metadata = origin.changed(whole_size=len(rows)).as_json()
        hits = ragged_rows(self.offsets, rows)
        losses, vetoes = {}, {}
        if self.vetoes:
            vetoes = _take(self.vetoes, ragged_rows(offsets_of(self.table["n_vetoed"]), rows))
        if self.losses:
            losses = _take(self.losses, ragged_rows(offsets_of(self.truth["n_losses"]), rows))
        return replace(
            self,
            offsets=offsets_of(self.n_hits[rows]),
            pmt=self.pmt[hits],
            time=self.time[hits],
            charge=self.charge[hits],
            table=table,
            metadata=metadata,
            hit_columns=_take(self.hit_columns, hits),
            truth=_take(self.truth, rows),
            losses=losses,
            vetoes=vetoes,
            other_tracks={name: _take(table, rows) for name, table in self.other_tracks.items()},
            other_showers={name: _take(table, rows) for name, table in self.other_showers.items()},
        )


def concatenate_events(batches: Sequence[Events]) -> Events:
    """One batch from several of the same source."""
    first = batches[0]
    return replace(
        first,
        offsets=offsets_of(np.concatenate([batch.n_hits for batch in batches])),
        pmt=np.concatenate([batch.pmt for batch in batches]),
        time=np.concatenate([batch.time for batch in batches]),
        charge=np.concatenate([batch.charge for batch in batches]),
        table=concatenate_columns([batch.table for batch in batches]),
        hit_columns=concatenate_columns([batch.hit_columns for batch in batches]),
        truth=concatenate_columns([batch.truth for batch in batches]),
        losses=concatenate_columns([batch.losses for batch in batches]),
        vetoes=concatenate_columns([batch.vetoes for batch in batches]),
        other_tracks=concatenate_fits([batch.other_tracks for batch in batches]),
        other_showers=concatenate_fits([batch.other_showers for batch in batches]),
    )


def concatenate_fits(batches: Sequence[dict[str, Columns]]) -> dict[str, Columns]:
    return {name: concatenate_columns([batch[name] for batch in batches]) for name in batches[0]}


def concatenate_columns(tables: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def offsets_of(counts: Array) -> Array:
    """Where each event starts in the flat arrays, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def _take(table: Columns, rows: Array) -> Columns:
    return {name: column[rows] for name, column in table.items()}


def ragged_rows(offsets: Array, rows: Array) -> Array:
    counts = offsets[rows + 1] - offsets[rows]
    return np.arange(counts.sum()) + np.repeat(offsets[rows] - offsets_of(counts)[:-1], counts)
