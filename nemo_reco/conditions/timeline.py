"""A run's conditions against time, as the report and the shift's page draw them."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco.tables.conditions import Periods
from nemo_reco.tables.health import Fault, Health

_MOST_NAMED = 4  # strings or modules in the mark of a fault


def timeline_of(periods: Periods, health: Health | None, names: list[str]) -> Columns:
    """A row for each period, in order of time. `names` are those of the inputs' files.

    Beside the columns of ``conditions`` it has what the strings' clocks were, and the ``faults``
    that began. Its ``utc_s`` is NaN unless all events have dates in order.
    """
    table, strings = periods
    if not (table and health):
        return {}
    count, period = len(table["first_row"]), strings["period"]
    offset_ns, earliest, latest = strings["offset_ns"].astype(float), *np.zeros((2, count))
    np.minimum.at(earliest, period, offset_ns)
    np.maximum.at(latest, period, offset_ns)
    by_period = np.split(abs(offset_ns), np.flatnonzero(np.diff(period)) + 1)
    table = table | {
        "earliest_clock_ns": earliest,
        "latest_clock_ns": latest,
        "typical_clock_ns": np.array([np.quantile(sizes, 0.68) for sizes in by_period]),
        "n_silent_strings": np.bincount(period, strings["is_silent"], count).astype(int),
        "faults": _fault_marks(table, health, np.array(names)[table["input_index"]]),
    }
    if all(part.first and part.first.utc_s for part in health.examinations):
        return take(table, np.argsort(table["utc_s"], kind="stable"))
    return table | {"utc_s": np.full(count, np.nan)}


def _fault_marks(table: Columns, health: Health, files: Array) -> Array:
    marks: list[list[str]] = [[] for _ in files]
    lasting: set[str] = set()
    for part in health.examinations:
        for fault in part.faults:
            if fault.first and not (fault.was_at_start and mark_of(fault) in lasting):
                since = fault.first.row - table["first_row"]
                is_of_file = (files == fault.first.file) | (not fault.first.file)
                for row in np.flatnonzero(is_of_file & (since >= 0) & (since < table["n_events"]))[
                    :1
                ]:
                    marks[row].append(mark_of(fault))
        lasting = {mark_of(fault) for fault in part.faults if fault.is_at_end}
    return np.array(["; ".join(of_period) for of_period in marks], object)


def mark_of(fault: Fault) -> str:
    part, ids = ("string", fault.strings) if fault.strings else ("module", fault.modules)
    if not ids:
        return fault.kind
    named = f"{part}{'s' * (len(ids) > 1)} {', '.join(map(str, ids))}"
    return f"{named if len(ids) <= _MOST_NAMED else f'{len(ids)} {part}s'} {fault.kind}"
