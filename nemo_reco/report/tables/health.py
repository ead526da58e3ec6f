"""The state of the detector, for whoever is on shift."""

from itertools import pairwise

import numpy as np
from pandas import DataFrame

from nemo_reco.analysis.sample import Sample
from nemo_reco.conditions.livetime import live_periods_s, recorded_dates_s
from nemo_reco.conditions.timeline import timeline_of
from nemo_reco.io.folders import distinct_names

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
    found = [
        part for part in (sample.health.examinations if sample.health else []) if part.string_id
    ]
    if not found or not sample.health:
        return DataFrame()
    last = found[-1]
    table = DataFrame(
        {
            "string_id": last.string_id,
            "offset_ns": last.offset_ns,
            "offset_ns_error": last.offset_error_ns,
        }
    )
    return table.assign(is_mistimed=table["string_id"].isin(sample.health.mistimed_strings))


def conditions(sample: Sample) -> DataFrame:
    names = distinct_names(record.path for record in sample.inputs)
    return DataFrame(timeline_of(sample.periods, sample.health, names))


def rate_by_time(sample: Sample) -> DataFrame:
    """No bin spans a pause, so that each is live throughout."""
    dates_s = recorded_dates_s(sample.events, sample.inputs)
    periods_s = live_periods_s(recorded_dates_s((sample.uncut or sample).events, sample.inputs))
    if len(dates_s) <= 2 * _EVENTS_IN_A_BIN or not len(periods_s):
        return DataFrame()
    width_s = np.diff(periods_s).sum() / min(len(dates_s) // _EVENTS_IN_A_BIN, _MOST_BINS)
    edges = (np.linspace(a, b, 1 + max(round((b - a) / width_s), 1)) for a, b in periods_s)
    bins_s = np.array([pair for of_period in edges for pair in pairwise(of_period)])
    counts, live_s = np.diff(np.searchsorted(dates_s, bins_s))[:, 0], np.diff(bins_s)[:, 0]
    table = DataFrame(bins_s, columns=["start_utc_s", "end_utc_s"]).assign(n_events=counts)
    return table.assign(rate_hz=counts / live_s, rate_hz_error=counts**0.5 / live_s)
