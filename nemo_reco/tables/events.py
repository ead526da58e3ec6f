"""A batch of events: the hits of all of them in flat arrays, cut by offsets."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take, vector_columns, vectors
from nemo_reco._support.read_from import ReadFrom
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

if TYPE_CHECKING:
    from pandas import DataFrame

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
_NAMING = ("event_id", "run_id", "sub_run", "sub_event", "utc_s", "utc_ns")
_BY_HIT = ("pmt", "time", "charge", "hit_columns")
_BY_EVENT = ("table", "truth", "other_tracks", "other_showers")


@dataclass(frozen=True, eq=False)
class Events(ReadFrom):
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

    @property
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

    def to_pandas(self) -> "DataFrame":
        """A table with a row for each hit.

        Returns
        -------
        pandas.DataFrame
            The ids of the hit's event, PMT, module and string; its ``time`` (ns) and ``charge``;
            its PMT's ``pos_x/y/z`` (m) and ``dir_x/y/z``; and the date and the flags, if known.

        Examples
        --------
        >>> import nemo_reco
        >>> hits = nemo_reco.simulate(3, seed=1).to_pandas()
        >>> len(hits.groupby("event_id"))
        3
        """
        from pandas import DataFrame

        of_event = {
            key: self.table[key].repeat(self.n_hits) for key in _NAMING if key in self.table
        }
        ids = {key: getattr(self.detector, key) for key in ("pmt_id", "module_id", "string_id")}
        hits = {"time": self.time, "charge": self.charge} | vector_columns("pos", self.hit_position)
        hits |= vector_columns("dir", self.detector.direction[self.pmt])
        flags = {key: column for key, column in self.hit_columns.items() if "shift" not in key}
        return DataFrame(of_event | take(ids, self.pmt) | hits | flags)

    @property
    def _spare_share(self) -> float:
        return spare_share(len(self), self.origin.whole_size)

    def __getitem__(self, selection: int | slice | Array | Sequence[int]) -> "Events":
        rows, selects = rows_of_selection(selection, len(self))
        hits = ragged_rows(self.offsets, rows)
        part = {name: take(getattr(self, name), rows) for name in _BY_EVENT}
        part |= {name: take(getattr(self, name), hits) for name in _BY_HIT}
        if self.vetoes:
            part["vetoes"] = take_ragged(self.vetoes, self.table["n_vetoed"], rows)
        if self.losses:
            part["losses"] = take_ragged(self.losses, self.truth["n_losses"], rows)
        if selects and has_trials(self.table):
            (origin,) = selected_inputs(self.table, rows, [self.origin], self._spare_share)
            part["table"] = with_trials_kept(
                self.table, rows, job_numbers(self.table, [self.origin])
            )
            part["metadata"] = origin.changed(whole_size=len(rows)).as_json()
        return replace(self, offsets=offsets_of(self.n_hits[rows]), **part)


def hit_arrays(events: Events) -> list[Array]:
    """The PMTs, times, charges and offsets, as kernels take them."""
    kinds = {"pmt": "i4", "time": "f8", "charge": "f4", "offsets": "i8"}
    return [np.require(getattr(events, name), kind, ["C", "W"]) for name, kind in kinds.items()]


def concatenate_events(batches: Sequence[Events]) -> Events:
    """One batch from several of the same source."""
    joined = {
        name: concatenate_columns([getattr(batch, name) for batch in batches])
        for name in (*_BY_HIT, *_BY_EVENT, "losses", "vetoes")
    }
    n_hits = np.concatenate([batch.n_hits for batch in batches])
    return replace(batches[0], offsets=offsets_of(n_hits), **joined)


def concatenate_columns(tables: Sequence[Any]) -> Any:
    """Arrays end to end, or those in dictionaries or named tuples that are alike, however deep."""
    if isinstance(tables[0], tuple):
        return type(tables[0])(*map(concatenate_columns, zip(*tables, strict=True)))
    if not isinstance(tables[0], dict):
        return np.concatenate(tables)
    return {name: concatenate_columns([table[name] for table in tables]) for name in tables[0]}


def offsets_of(counts: Array) -> Array:
    """Where each event starts in the flat arrays, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ragged_rows(offsets: Array, rows: Array) -> Array:
    counts = offsets[rows + 1] - offsets[rows]
    return np.arange(counts.sum()) + np.repeat(offsets[rows] - offsets_of(counts)[:-1], counts)


def take_ragged(table: Columns | Array, counts: Array, events: Array) -> Any:
    """The rows of some events, from a table that has `counts` rows for each."""
    return take(table, ragged_rows(offsets_of(counts), events))
