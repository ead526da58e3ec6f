"""Times on a clock, such as the Unix one, whose nanoseconds are too many for a float64."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.io.ids import as_floats
from nemo_reco.telescope.dates import is_date

TICK_NS = 16.0
"""The unit in which KM3NeT's data acquisition counts the part of a second."""
EXACT_NS = 2.0**53
"""A float64 holds every whole nanosecond up to here, which is 104 days."""


def split_clock(values: Array, unit_ns: float = 1.0) -> Columns:
    """``time`` in nanoseconds after ``clock_s``, which is 0 wherever a float64 suffices."""
    if values.dtype == np.float32 and unit_ns == 1:
        # It keeps its type, so that the check of its precision sees it.
        return {"time": values, "clock_s": np.zeros(len(values), np.int64)}
    time, clock_s = as_floats(values) * unit_ns, np.zeros(len(values), np.int64)
    late = np.flatnonzero(abs(time) >= EXACT_NS)
    if values.dtype.kind in "iu" and len(late) and unit_ns <= 1e9:
        per_second = np.array(round(1e9 / unit_ns), np.uint64 if values.dtype.kind == "u" else int)
        clock_s[late], rest = np.divmod(values[late], per_second)
        time[late] = rest * unit_ns
    return {"time": time, "clock_s": clock_s}


def date_columns(seconds: Array, nanoseconds: Array) -> Columns:
    """For the table of events. A placeholder becomes zero."""
    seconds, nanoseconds = np.asarray(seconds, float), np.asarray(nanoseconds, float)
    is_real = is_date(seconds) & (nanoseconds >= 0) & (nanoseconds < 1e9)
    fraction, whole = np.modf(np.where(is_real, seconds, 0))
    since_ns = np.round(np.where(is_real, nanoseconds, 0) + 1e9 * fraction)
    return {"utc_s": whole.astype(np.int64), "utc_ns": since_ns.astype(np.int64)}


class EventClocks:
    """Starts the clock of such an event anew, at the whole second before its first listed hit."""

    def __init__(self) -> None:
        self._start_s: dict[int, int] = {}

    def times(self, rows: Columns, event: Array) -> Array:
        late = np.flatnonzero(rows["clock_s"])
        if not len(late) and not self._start_s:
            return rows["time"]
        for row in late[np.unique(event[late], return_index=True)[1]]:
            self._start_s.setdefault(int(event[row]), int(rows["clock_s"][row]))
        numbers, of_row = np.unique(event, return_inverse=True)
        return np.asarray(rows["time"] + 1e9 * (rows["clock_s"] - self._starts(numbers)[of_row]))

    def columns(self, n_events: int) -> Columns:
        """For the table of events; none if no clock was started anew."""
        if not self._start_s:
            return {}
        return {"utc_s": self._starts(np.arange(n_events)), "utc_ns": np.zeros(n_events, np.int64)}

    @property
    def notes(self) -> list[str]:
        note = "times are taken to be on the Unix clock, and now count from each event's utc_s"
        return [note] if self._start_s else []

    def _starts(self, events: Array) -> Array:
        return np.array([self._start_s.get(number, 0) for number in events.tolist()], np.int64)
