"""Dates, as Unix times in seconds."""

from datetime import UTC, datetime
from numbers import Real
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.units import in_unit

DATES_S = 631_152_000, 4_102_444_800
"""From 1990 to 2100, as Unix times."""
_DISORDER_S = 10.0


def is_date(utc_s: Array) -> Array:
    """Simulations put zeros, the time since the run's start, or garbage in place of a date."""
    return np.asarray((utc_s >= DATES_S[0]) & (utc_s < DATES_S[1]))


def utc_of(events: Columns, time_ns: Array) -> Array:
    """Unix seconds of a time on each event's clock; NaN without a date."""
    start_s = events.get("utc_s", np.zeros(len(time_ns)))
    since_s = 1e-9 * (events.get("utc_ns", 0) + np.nan_to_num(time_ns))
    return np.where(is_date(start_s), start_s + since_s, np.nan)


def dates_of(events: Columns) -> Array:
    """When each event's clock starts."""
    return utc_of(events, np.zeros(len(events["event_id"])))


def are_in_order(dates_s: Array) -> bool:
    """As those of a detector are, but for some seconds. A simulation often draws them at random."""
    return bool(np.all(np.maximum.accumulate(dates_s) - dates_s < _DISORDER_S))


def utc_s_of(date: str, needs_time: bool = False) -> float:
    """From ISO 8601, which is in UTC unless it states a zone."""
    try:
        given = datetime.fromisoformat(date.strip().upper().removesuffix("UTC").strip())
        utc_s = given.replace(tzinfo=given.tzinfo or UTC).timestamp()
    except ValueError:
        utc_s = np.nan
    if not is_date(np.array(utc_s)) or (needs_time and ":" not in date):
        raise InputError(f"'{date}' is not a date with a time", "Write as in 2023-02-13T01:16:47Z.")
    return utc_s


def unix_ns(dates: Any, what: str) -> Array:
    """Whole nanoseconds of Unix time, or 0 for a missing date. `dates` are seconds of it, text, or
    those of NumPy, pandas, Astropy or Python. They are in UTC unless they state a zone."""
    is_astropys = hasattr(dates, "jd1")
    given = np.asarray(dates.utc.datetime64 if is_astropys else in_unit(dates, "s", what))
    if given.dtype == object and all(isinstance(date, Real | None) for date in given.flat):
        given = given.astype(float)
    if given.dtype.kind in "iuf":
        fraction, whole = np.modf(np.nan_to_num(given, posinf=0, neginf=0).clip(-1, DATES_S[1]))
        since_ns = np.round(1e9 * fraction).astype(np.int64)
        return np.asarray(10**9 * whole.astype(np.int64) + since_ns)
    import pandas

    try:
        texts = given.ravel() if given.dtype.kind == "M" else given.ravel().astype(str)
        parsed = pandas.to_datetime(texts, utc=True, format="ISO8601").as_unit("ns")
    except (TypeError, ValueError):
        cure = "Give Unix seconds, NumPy's dates, or text as in 2023-02-13T01:16:47Z."
        raise InputError(f"{what} does not hold dates", cure) from None
    return np.where(parsed.isna(), 0, parsed.asi8).reshape(given.shape)


def date_text(utc_s: float, unit: Any = "D") -> str:
    date = np.datetime64(round(utc_s * 1e3), "ms")
    return str(np.datetime_as_string(date, unit)).replace("T", " ")
