"""When, and for how long, a detector took data for some events."""

from dataclasses import replace

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.tables.events import Events
from nemo_reco.tables.provenance import InputRecord
from nemo_reco.telescope.dates import utc_of

_TIME_COLUMNS = ("event_id", "livetime_s", "utc_s", "utc_ns", "first_hit_ns")
_FEWEST_GAPS = 5
_NEAR_GAPS = 21  # on each side of a gap, give the rate there
_LONG_IN_MEANS = 10.0  # events that come at random leave so long a gap once in 20,000 times
_PAUSE_IN_QUIETEST = 5.0  # a pause is longer than so many gaps of the quietest time
_MOST_DOUBT = 0.05  # the share of a live time that may be unsure


def with_first_hits(events: Events) -> Events:
    """A recorded event's clock may have started long before it, at a whole second or with a run."""
    if "utc_s" not in events.table or not events.origin.is_recorded:
        return events
    first_ns, has_hits = np.zeros(len(events)), events.n_hits > 0
    first_ns[has_hits] = np.minimum.reduceat(events.time, events.offsets[:-1][has_hits])
    return replace(events, table=events.table | {"first_hit_ns": first_ns})


def time_columns(events: Columns) -> Columns:
    """All that `livetime_s` needs of a table of events."""
    return {name: events[name].copy() for name in _TIME_COLUMNS if name in events}


def livetime_s(events: Columns, inputs: list[InputRecord]) -> float | None:
    """What a simulation states, or the length of the live periods of recorded events."""
    if "livetime_s" in events:
        return float(total) if (total := events["livetime_s"].sum()) > 0 else None
    return float(np.diff(live_periods_s(recorded_dates_s(events, inputs))).sum()) or None


def recorded_dates_s(events: Columns, inputs: list[InputRecord]) -> Array:
    """In order; none unless all events have one. Those of a simulation mean nothing."""
    if "utc_s" not in events or not all(record.metadata.is_recorded for record in inputs):
        return np.zeros(0)
    dates_s = utc_of(events, events.get("first_hit_ns", np.zeros(len(events["utc_s"]))))
    return np.sort(dates_s) if np.isfinite(dates_s).all() else np.zeros(0)


def live_periods_s(dates_s: Array) -> Array:
    """A row with the start and the end of each. None if pauses cannot be told from quiet times."""
    moments_s = np.unique(dates_s.round(3))  # one muon may trigger several times
    gaps_s = np.diff(moments_s)
    if len(gaps_s) < _FEWEST_GAPS:
        return np.zeros((0, 2))
    is_long = gaps_s > _LONG_IN_MEANS * _usual_gaps_s(gaps_s)
    # An event between two long gaps shows that the detector can be live and yet so quiet.
    quietest_s = np.minimum(gaps_s[1:], gaps_s[:-1]).max()
    pauses = np.flatnonzero(is_long & (gaps_s > _PAUSE_IN_QUIETEST * quietest_s))
    first, last = np.append(0, pauses + 1), np.append(pauses, len(gaps_s))
    mean_gap_s = (moments_s[last] - moments_s[first]) / np.maximum(last - first, 1)
    periods_s = np.column_stack([moments_s[first], moments_s[last]])
    periods_s += np.outer(np.maximum(mean_gap_s, 1e-3), [-0.5, 0.5])
    # The ends of a pause are known only to about a gap.
    is_long[pauses] = False
    doubt_s = gaps_s[is_long].sum() + np.sort(mean_gap_s)[:-1].sum()
    return periods_s if doubt_s <= _MOST_DOUBT * np.diff(periods_s).sum() else np.zeros((0, 2))


def _usual_gaps_s(gaps_s: Array) -> Array:
    """The mean gap on the quieter side of each. It comes from the median, which pauses spare."""
    from scipy.ndimage import median_filter

    around_s = median_filter(np.pad(gaps_s, _NEAR_GAPS, "reflect"), _NEAR_GAPS) / np.log(2)
    rows, step = np.arange(len(gaps_s)) + _NEAR_GAPS, _NEAR_GAPS // 2 + 1
    return np.asarray(np.maximum(around_s[rows - step], around_s[rows + step]))
