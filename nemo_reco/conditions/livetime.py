"""How long a detector took data for some events."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.tables.provenance import InputRecord
from nemo_reco.telescope.dates import is_date

_TIME_COLUMNS = ("event_id", "livetime_s", "utc_s", "utc_ns")
_FEWEST_GAPS = 5
_PAUSE_IN_MEDIANS = 30.0
"""Events that come at random leave so long a gap once in 10⁹ times."""


def time_columns(events: Columns) -> Columns:
    """All that `livetime_s` needs of a table of events."""
    return {name: events[name].copy() for name in _TIME_COLUMNS if name in events}


def livetime_s(events: Columns, inputs: list[InputRecord]) -> float | None:
    """What a simulation states; or from the dates of recorded events, less any pauses."""
    if "livetime_s" in events:
        return float(total) if (total := events["livetime_s"].sum()) > 0 else None
    dates_s = recorded_dates_s(events, inputs)
    gaps_s = np.diff(dates_s)
    if np.count_nonzero(gaps_s) < _FEWEST_GAPS:
        return None
    is_live = gaps_s < _PAUSE_IN_MEDIANS * np.median(gaps_s[gaps_s > 0])
    return float(gaps_s[is_live].mean() * len(dates_s))


def recorded_dates_s(events: Columns, inputs: list[InputRecord]) -> Array:
    """In order; none unless all events have one. Those of a simulation mean nothing."""
    is_recorded = all(record.metadata.is_recorded for record in inputs)
    if not is_recorded or "utc_s" not in events or not is_date(events["utc_s"]).all():
        return np.zeros(0)
    return np.sort(events["utc_s"] + 1e-9 * np.nan_to_num(events.get("utc_ns", 0)))
