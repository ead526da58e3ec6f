"""Events from a user's NumPy arrays."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array, Columns, take, vector_columns
from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.clock import split_clock
from nemo_reco.io.detectors.channel_map import ChannelMap
from nemo_reco.io.events.hit_rows import HitRows
from nemo_reco.io.events.reader import RawEvents, Reader
from nemo_reco.io.events.source import EventSource
from nemo_reco.io.ids import MISSING_ID, as_ids
from nemo_reco.tables.events import Events
from nemo_reco.telescope.geometry import Detector

_NO_FILE = Path("<arrays>")


def events_from_arrays(
    event_id: ArrayLike,
    time: ArrayLike,
    *,
    position: ArrayLike | None = None,
    pmt_id: ArrayLike | None = None,
    charge: ArrayLike | None = None,
    direction: ArrayLike | None = None,
    detector: Detector | None = None,
) -> Events:
    """Make events from arrays with one row for each hit, in any order.

    Parameters
    ----------
    event_id : array_like of int, or int
        A single id makes one event of all hits.
    time : array_like
        Calibrated, in nanoseconds. Whole numbers on the Unix clock, and NumPy's dates, stay exact:
        they are counted from each event's ``utc_s``.
    position : array_like, shape (hits, 3), optional
        In metres. A hit needs this, or `pmt_id` and `detector`.
    pmt_id : array_like of int, optional
        Ids of the detector's PMTs.
    charge : array_like, optional
        In photoelectrons; by default one.
    direction : array_like, shape (hits, 3), optional
        Where each hit's PMT looks.
    detector : Detector, optional
        Without it, the PMTs that are never hit stay unknown.

    Returns
    -------
    Events
        In the order of their first rows.

    Raises
    ------
    InputError
        If the shapes disagree, the hits have no place, or different events share an id.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo = nemo_reco.read_detector("nemo")
    >>> ids, time_ns = [7, 9, 7], [10.0, 3.0, 25.0]
    >>> events = nemo_reco.events_from_arrays(ids, time_ns, pmt_id=[0, 1, 2], detector=nemo)
    >>> events.event_id.tolist(), events.n_hits.tolist()
    ([7, 9], [2, 1])
    """
    if position is None and (pmt_id is None or detector is None):
        raise InputError("the hits have no place", "Give position, or pmt_id and detector.")
    count = np.size(time)
    ids = np.full(count, event_id) if np.ndim(event_id) == 0 else event_id
    rows = {
        "event_id": as_ids(_checked("event_id", ids, (count,)), "event_id"),
        **split_clock(_checked("time", _as_nanoseconds(np.asarray(time)), (count,))),
    }
    if pmt_id is not None:
        rows["pmt_id"] = as_ids(_checked("pmt_id", pmt_id, (count,)), "pmt_id", may_be_missing=True)
    if charge is not None:
        rows["charge"] = _checked("charge", charge, (count,))
    if position is not None:
        rows |= vector_columns("pos", _checked("position", position, (count, 3)))
    if direction is not None:
        rows |= vector_columns("dir", _checked("direction", direction, (count, 3)))
    given = None if detector is None else ChannelMap(detector)
    source = EventSource(_NO_FILE, _ArrayReader(rows), given)
    return source.read(0, len(source))


def _as_nanoseconds(time: Array) -> Array:
    if time.dtype.kind not in "mM":
        return time
    counts = time.astype(f"{time.dtype.kind}8[ns]").view(np.int64)
    return np.where(np.isnat(time), MISSING_ID, counts)


def _checked(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Array:
    array = np.asarray(values)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}", f"Give one row per hit: {shape}.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} is of type {array.dtype}", "Give numbers.")
    return array


class _ArrayReader(Reader):
    format_name = "arrays"

    def __init__(self, rows: Columns) -> None:
        super().__init__(_NO_FILE, ExitStack(), None)
        gathered = HitRows()
        hits = gathered.add(rows)
        order = np.argsort(hits.pop("event"), kind="stable")
        self._hits, self.n_hits = take(hits, order), gathered.n_hits
        self._table, self.notes = gathered.table, gathered.clocks.notes
        gathered.check_not_joined(self)

    def read(self, start: int, stop: int) -> RawEvents:
        hits = take(self._hits, slice(self.offsets[start], self.offsets[stop]))
        return RawEvents(self.n_hits[start:stop], hits, take(self._table, slice(start, stop)))
