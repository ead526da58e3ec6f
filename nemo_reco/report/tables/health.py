"""The state of the detector, for whoever is on shift."""

import numpy as np
from pandas import DataFrame

from nemo_reco.analysis.sample import Sample
from nemo_reco.conditions.livetime import recorded_dates_s

_EVENTS_IN_A_BIN = 25
_MOST_BINS = 60


def occupancy(sample: Sample) -> DataFrame:
    modules = sample.modules
    if not modules or not modules["n_hits"].any():
        return DataFrame()
    per_pmt = modules["n_hits"] / modules["n_pmts"] / (modules["early_ns"] + 1)
    table = DataFrame(modules)[["module_id", "string_id", "floor", "n_hits", "rate_hz"]]
    return table.assign(over_median=per_pmt / np.median(per_pmt[per_pmt > 0]))


def string_offsets(sample: Sample) -> DataFrame:
    """Of the last examination that has any."""
    examinations = sample.health.examinations if sample.health else []
    found = [part for part in examinations if part.string_id or part.mistimed_strings]
    if not found:
        return DataFrame()
    last = found[-1]
    rows = [*zip(last.string_id, last.offset_ns, last.offset_error_ns, strict=True)]
    rows += [(*late, np.nan) for late in zip(last.mistimed_strings, last.mistimed_ns, strict=True)]
    table = DataFrame(sorted(rows), columns=["string_id", "offset_ns", "offset_ns_error"])
    return table.assign(is_left_out=table["string_id"].isin(last.mistimed_strings))


def rate_by_time(sample: Sample) -> DataFrame:
    dates_s = recorded_dates_s(sample.events, sample.inputs)
    if not (len(dates_s) > 2 * _EVENTS_IN_A_BIN and np.ptp(dates_s) > 0):
        return DataFrame()
    counts, edges = np.histogram(dates_s, min(len(dates_s) // _EVENTS_IN_A_BIN, _MOST_BINS))
    table = DataFrame({"start_utc_s": edges[:-1], "end_utc_s": edges[1:], "n_events": counts})
    return table.assign(rate_hz=counts / np.diff(edges), rate_hz_error=counts**0.5 / np.diff(edges))
