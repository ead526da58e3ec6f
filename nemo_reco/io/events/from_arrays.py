"""Events from a user's NumPy arrays."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arguments import Name, check_arguments, loaded
from nemo_reco._support.arrays import Array, Columns, take, vector_columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.units import in_unit
from nemo_reco.io.containers.clock import split_clock
from nemo_reco.io.detectors.channel_map import ChannelMap
from nemo_reco.io.detectors.registry import read_detector
from nemo_reco.io.events.hit_rows import HitRows
from nemo_reco.io.events.reader import RawEvents, Reader
from nemo_reco.io.events.source import EventSource
from nemo_reco.io.ids import MISSING_ID, as_ids
from nemo_reco.tables.events import Events
from nemo_reco.telescope.dates import is_date, unix_ns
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
    detector: Detector | Name | None = None,
    run_id: ArrayLike | None = None,
    utc_s: ArrayLike | None = None,
    utc_ns: ArrayLike | None = None,
) -> Events:
    """Make events from arrays with one row for each hit, in any order.

    An array with one of Astropy's units is converted.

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
    detector : Detector, str or path, optional
        Without it, the PMTs that are never hit stay unknown.
    run_id : array_like of int, or int, optional
        One `event_id` in two runs is two events. This and the next two have a value for each hit,
        one for each event, or one for all.
    utc_s : array_like, optional
        The date at which the event's clock reads 0, which puts its track on the sky. Give Unix
        seconds, text such as ``"2023-02-13T01:16:47"``, or the dates of NumPy, pandas or Astropy.
    utc_ns : array_like, optional
        Nanoseconds to add to that.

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
    >>> ids, time_ns = [7, 9, 7], [10.0, 3.0, 25.0]
    >>> events = nemo_reco.events_from_arrays(ids, time_ns, pmt_id=[0, 1, 2], detector="nemo")
    >>> events.event_id.tolist(), events.n_hits.tolist()
    ([7, 9], [2, 1])
    """
    check_arguments(events_from_arrays, locals())
    if position is None and (pmt_id is None or detector is None):
        raise InputError("the hits have no place", "Give position, or pmt_id and detector.")
    time = np.asarray(in_unit(time, "ns", "time"))
    count = time.size
    ids = np.full(count, in_unit(event_id, "", "event_id")) if np.ndim(event_id) == 0 else event_id
    rows = {
        "event_id": as_ids(_checked("event_id", ids, (count,)), "event_id"),
        **split_clock(_checked("time", _as_nanoseconds(time), (count,))),
    }
    if pmt_id is not None:
        rows["pmt_id"] = as_ids(_checked("pmt_id", pmt_id, (count,)), "pmt_id", may_be_missing=True)
    if charge is not None:
        rows["charge"] = _checked("charge", _in_photoelectrons(charge), (count,))
    if position is not None:
        rows |= vector_columns("pos", _checked("position", position, (count, 3)))
    if direction is not None:
        rows |= vector_columns("dir", _checked("direction", direction, (count, 3)))
    if run_id is not None:
        rows["run_id"] = as_ids(_by_hit("run_id", run_id, rows["event_id"]), "run_id")
    if utc_s is not None:
        rows |= _dates(utc_s, 0 if utc_ns is None else utc_ns, rows["event_id"])
    elif utc_ns is not None:
        raise InputError("there is a utc_ns, but no utc_s", "Give both.")
    given = None if detector is None else ChannelMap(loaded(detector, read_detector))
    source = EventSource(_NO_FILE, _ArrayReader(rows), given)
    return source.read(0, len(source))


def _in_photoelectrons(charge: Any) -> Any:
    """Astropy has no unit for them, so people give them others."""
    is_count = re.fullmatch(r"p\.?e\.?|ph.*|electron|ct|count", str(getattr(charge, "unit", "")))
    return charge.value if is_count else charge


def _as_nanoseconds(time: Array) -> Array:
    if time.dtype.kind not in "mM":
        return time
    counts = time.astype(f"{time.dtype.kind}8[ns]").view(np.int64)
    return np.where(np.isnat(time), MISSING_ID, counts)


def _dates(utc_s: ArrayLike, utc_ns: ArrayLike, event_id: Array) -> Columns:
    start_ns = _by_hit("utc_s", unix_ns(utc_s, "utc_s"), event_id)
    if not np.all(is_date(1e-9 * start_ns) | (start_ns == 0)):
        cure = "Give seconds since 1970, and not milliseconds or Julian days."
        raise InputError("utc_s is not between the years 1990 and 2099", cure)
    since_ns = np.nan_to_num(_by_hit("utc_ns", in_unit(utc_ns, "ns", "utc_ns"), event_id))
    seconds, rest_ns = np.divmod(start_ns + since_ns.astype(np.int64), 10**9)
    return {"utc_s": seconds, "utc_ns": rest_ns}


def _by_hit(name: str, values: ArrayLike, event_id: Array) -> Array:
    """From a value for each hit, for each event, or for all."""
    array = np.asarray(in_unit(values, "", name))
    _, first, event = np.unique(event_id, return_index=True, return_inverse=True)
    if array.shape == first.shape != event_id.shape:
        if np.any(np.diff(first) < 0):
            cause = (
                f"{name} has a value for each event, but the events are not in order of their ids"
            )
            raise InputError(cause, "Give a value for each hit.")
        array = array[event]
    return _checked(name, array if array.ndim else np.full(len(event), array), event_id.shape)


def _checked(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Array:
    array = np.asarray(in_unit(values, "m" if name == "position" else "", name))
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
