"""Dates, as Unix times in seconds."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns

DATES_S = 631_152_000, 4_102_444_800
"""From 1990 to 2100, as Unix times."""


def is_date(utc_s: Array) -> Array:
    """Simulations put zeros, the time since the run's start, or garbage in place of a date."""
    return np.asarray((utc_s >= DATES_S[0]) & (utc_s < DATES_S[1]))


def utc_of(events: Columns, time_ns: Array) -> Array:
    """Unix seconds of a time on each event's clock; NaN without a date."""
    start_s = events.get("utc_s", np.zeros(len(time_ns)))
    since_s = 1e-9 * (events.get("utc_ns", 0) + np.nan_to_num(time_ns))
    return np.where(is_date(start_s), start_s + since_s, np.nan)
