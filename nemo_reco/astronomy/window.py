"""The part of the live time in which a source is looked for."""

from typing import NamedTuple

import erfa
import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.astronomy.sky_events import SkyEvents
from nemo_reco.conditions.livetime import live_periods_s
from nemo_reco.telescope.dates import date_text, utc_s_of
from nemo_reco.telescope.sky import DAY_S, detector_axes, frame_of_day, sidereal_angle

_EVENTS_FOR_A_RATE = 500
_TURNS, _ZENITHS = 2**18, 256


class Window(NamedTuple):
    first_s: float
    last_s: float
    share: float
    """Of the background's events."""
    livetime_s: float
    """NaN if pauses cannot be told from quiet times."""
    turns: Array
    """exp(i·sidereal angle) at many dates within it, which follow the rate of events."""
    detector_axes: Array
    precession: Array
    """From the axes of its date to those of ICRS."""
    zeniths: Array
    """Where the zenith is on the sky, in equal shares of it."""


def dates_of_window(start: object, end: object) -> tuple[float, float]:
    first_s = -np.inf if start is None else utc_s_of(str(start))
    last_s = np.inf if end is None else utc_s_of(str(end))
    if last_s <= first_s:
        cure = "A date without a time is the midnight at which that day begins."
        raise InputError(f"the window ends at {end}, which is not after its start", cure)
    return first_s, last_s


def window_of(sky: SkyEvents, first_s: float, last_s: float) -> Window:
    """The rate is taken as steady between pauses, and over some hundred events."""
    dates_s, periods_s = sky.dates_s, live_periods_s(sky.dates_s)
    if not len(periods_s) and (np.isfinite([first_s, last_s]).any() or not np.ptp(dates_s)):
        cause = "the events' dates do not show when the detector was live"
        raise InputError(cause, "Give all events of the runs, also the atmospheric muons.")
    inner_s = dates_s[_EVENTS_FOR_A_RATE:-_EVENTS_FOR_A_RATE:_EVENTS_FOR_A_RATE]
    knots_s = np.union1d(periods_s, inner_s) if len(periods_s) else dates_s
    before = np.searchsorted(dates_s, knots_s)
    start, end = np.interp([first_s, last_s], knots_s, before)
    if not end > start:
        span = " to ".join(date_text(date_s, "s") for date_s in dates_s[[0, -1]])
        cure = f"The events are of {span} UTC, in {len(periods_s):,} periods."
        raise InputError("the window lies outside the live time", cure)
    live_s = np.diff(periods_s.clip(first_s, last_s)).sum() if len(periods_s) else np.nan
    if sky.livetime_s > 0 and len(periods_s):  # it knows of short pauses too
        live_s *= min(sky.livetime_s / np.diff(periods_s).sum(), 1)
    drawn_s = np.interp(np.random.default_rng(0).uniform(start, end, _TURNS), before, knots_s)
    turns = np.exp(1j * np.sort(sidereal_angle(sky.site, drawn_s) % (2 * np.pi)))
    precession = frame_of_day(int(np.median(drawn_s) // DAY_S))["bpn"][0].T.copy()
    angles = np.angle(turns.reshape(_ZENITHS, -1)[:, _TURNS // _ZENITHS // 2])
    return Window(
        float(max(first_s, knots_s[0])),
        float(min(last_s, knots_s[-1])),
        float((end - start) / before[-1]),
        float(live_s),
        turns,
        detector_axes(sky.site),
        precession,
        erfa.s2c(angles, np.radians(sky.site.latitude_deg)) @ precession.T,
    )
