"""An event's identity. It rests on the event's record, and so on neither its fit nor its file."""

from collections import Counter

import numpy as np

from nemo_reco._support.arrays import Columns
from nemo_reco.telescope.dates import utc_of

_NUMBERS = ("run_id", "sub_run", "event_id", "sub_event")


def names_of(events: Columns, utc_s: float | None = None) -> list[str]:
    """Such as 20230213T011647700_14728_35656: the time of its first hit, to the millisecond, and
    then those numbers that it has. Rows that share all these are counted, as the parts of a
    split event are. `utc_s` replaces the dates. An event without one has an empty name."""
    first_ns = events.get("first_hit_ns", np.zeros(len(events["event_id"])))
    dates_s = utc_of(events, first_ns) if utc_s is None else np.full(len(first_ns), utc_s)
    dates = np.round(1e3 * dates_s).astype("datetime64[ms]").astype(str)
    numbers = [events[name].tolist() for name in _NUMBERS if name in events]
    names, seen = [], Counter[str]()
    for date, *ids in zip(dates.tolist(), *numbers, strict=True):
        stamp = date.replace("-", "").replace(":", "").replace(".", "")
        name = "_".join([stamp, *(str(int(number)) for number in ids if number == number)])
        seen[name] += 1
        names.append("" if date == "NaT" else name if seen[name] == 1 else f"{name}-{seen[name]}")
    return names
