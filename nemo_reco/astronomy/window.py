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

_EVENTS_FOR_A_RATE, _EVENTS_FOR_A_GAP = 300, 5
"""The rate is steady over so many events; and over so few, if it must also follow the pauses."""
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
    """All events show the pauses. But only the chosen ones give the rate, since that of the muons
    changes with the trigger."""
    periods_s = live_periods_s(sky.dates_s)
    if not (is_known := bool(len(periods_s))):
        if np.isfinite([first_s, last_s]).any() or not np.ptp(sky.dates_s):
            cause = (
                "the live time is not known: long gaps in the dates may be pauses or quiet times"
            )
            raise InputError(cause, "Give whole runs, and cut stray events by utc_s with --where.")
        periods_s = sky.dates_s[None, [0, -1]]
    edges_s = periods_s.ravel()
    live_s = np.append(0, np.cumsum(np.diff(periods_s)).repeat(2))[:-1]  # until each edge
    opens_s, closes_s = np.interp([first_s, last_s], edges_s, live_s)
    if not closes_s > opens_s:
        span = " to ".join(date_text(date_s, "s") for date_s in sky.dates_s[[0, -1]])
        cure = f"The events are of {span} UTC, with {len(periods_s) - 1:,} pauses."
        raise InputError("the window lies outside the live time", cure)
    moments_s = np.interp(sky.events["utc_s"], edges_s, live_s)
    n_steps = max(len(moments_s) // (_EVENTS_FOR_A_RATE if is_known else _EVENTS_FOR_A_GAP), 1)
    shares = np.linspace(0, 1, n_steps + 1)
    knots_s = np.array([0, *np.quantile(moments_s, shares[1:-1]), live_s[-1]])
    start, end = np.interp([opens_s, closes_s], knots_s, shares)
    drawn_s = np.interp(np.random.default_rng(0).uniform(start, end, _TURNS), shares, knots_s)
    drawn_s = np.interp(drawn_s, live_s, edges_s)
    # A stated live time knows of short pauses too.
    duty = min(sky.livetime_s / live_s[-1], 1) if sky.livetime_s > 0 else 1
    turns = np.exp(1j * np.sort(sidereal_angle(sky.site, drawn_s) % (2 * np.pi)))
    precession = frame_of_day(int(np.median(drawn_s) // DAY_S))["bpn"][0].T.copy()
    angles = np.angle(turns.reshape(_ZENITHS, -1)[:, _TURNS // _ZENITHS // 2])
    return Window(
        float(max(first_s, edges_s[0])),
        float(min(last_s, edges_s[-1])),
        float(end - start),
        float(duty * (closes_s - opens_s)) if is_known else np.nan,
        turns,
        detector_axes(sky.site),
        precession,
        erfa.s2c(angles, np.radians(sky.site.latitude_deg)) @ precession.T,
    )
