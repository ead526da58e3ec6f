"""The state of the detector, for whoever is on shift."""

from itertools import pairwise

import numpy as np

from nemo_reco.analysis.sample import Sample
from nemo_reco.conditions.livetime import recorded_dates_s
from nemo_reco.report.tables.rows import Table

_EVENTS_IN_A_BIN, _MOST_BINS = 25, 60


def occupancy(sample: Sample) -> Table:
    modules = sample.modules
    if not modules or not modules["n_hits"].any():
        return []
    per_pmt = modules["n_hits"] / modules["n_pmts"] / (modules["early_ns"] + 1)
    columns = {
        name: modules[name] for name in ("module_id", "string_id", "floor", "n_hits", "rate_hz")
    }
    columns["over_median"] = per_pmt / np.median(per_pmt[per_pmt > 0])
    lists = (column.tolist() for column in columns.values())
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def string_offsets(sample: Sample) -> Table:
    """Of the last examination that has any."""
    found = [
        one
        for one in sample.health.get("examinations", [])
        if one["string_id"] or one["mistimed_strings"]
    ]
    if not found:
        return []
    last = found[-1]
    rows = [*zip(last["string_id"], last["offset_ns"], last["offset_error_ns"], strict=True)]
    rows += [
        (*one, np.nan) for one in zip(last["mistimed_strings"], last["mistimed_ns"], strict=True)
    ]
    return [
        {"string_id": string, "offset_ns": ns, "offset_ns_error": error}
        | {"is_left_out": string in last["mistimed_strings"]}
        for string, ns, error in sorted(rows)
    ]


def rate_by_time(sample: Sample) -> Table:
    dates_s = recorded_dates_s(sample.events, sample.inputs)
    if not (len(dates_s) > 2 * _EVENTS_IN_A_BIN and np.ptp(dates_s) > 0):
        return []
    counts, edges = np.histogram(dates_s, min(len(dates_s) // _EVENTS_IN_A_BIN, _MOST_BINS))
    return [
        {"start_utc_s": start, "end_utc_s": end, "n_events": int(count)}
        | {"rate_hz": count / (end - start), "rate_hz_error": count**0.5 / (end - start)}
        for count, (start, end) in zip(counts, pairwise(edges), strict=True)
    ]
