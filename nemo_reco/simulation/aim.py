"""Primaries from one place on the sky, or from around the Moon or the Sun.

The place moves over the detector. So each event is offered its directions at many dates, each trial
takes one of them, and the date of the trial that triggers becomes the event's. The rate then
follows the flux and the acceptance through the day.
"""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.simulation.surface import Ranges
from nemo_reco.telescope.coordinates import transverse_axes
from nemo_reco.telescope.ephemeris import Course
from nemo_reco.telescope.site import Site
from nemo_reco.telescope.sky import DAY_S, Location

_CONE = math.radians(3.0)
_DATES_FOR_AN_EVENT, _DATES_FOR_THE_SHARE = 256, 2**16
_MOST_OFFERS = 2000


class Aim:
    def __init__(self, settings: SimulationSettings, stated: Site | None) -> None:
        source, self._period = settings.source, settings.period
        site = Location(rotation_deg=settings.miscalibration.rotation_deg).site(stated)
        if site is None:
            cure = "Give it the key site in a telescope file."
            raise InputError("a source on the sky needs the detector's site", cure)
        self._site, self._cone = site, _CONE * bool(source.around)
        self._start_s, self._length_s = self._period.start_s, DAY_S * self._period.days
        target = source.around or tuple(np.radians(np.array([source.ra_deg, source.dec_deg])))
        self._course = Course(target, self._start_s, self._start_s + self._length_s)
        self._cosines = source.cos_zenith_range
        rng = np.random.default_rng(0)
        share = len(self._drawn(rng.random(_DATES_FOR_THE_SHARE), rng)[0]) / _DATES_FOR_THE_SHARE
        if not share:
            cure = "Change the period, or source.zenith_min_deg and source.zenith_max_deg."
            raise InputError("the source is never at a zenith that is thrown", cure)
        cone_sr = 2 * math.pi * (1 - math.cos(self._cone))
        self.ranges = Ranges.of(source)._replace(solid_angle=share * (cone_sr or 1.0))

    def offer(self, index: int, rng: np.random.Generator) -> tuple[Array, Ranges]:
        """Dates for the event of this number, and ranges with the direction at each."""
        total = self._period.events
        for _ in range(_MOST_OFFERS):
            shares = rng.random(_DATES_FOR_AN_EVENT)
            dates_s, directions = self._drawn((index + shares) / total if total else shares, rng)
            if len(dates_s):
                return dates_s, self.ranges._replace(directions=directions)
        cause = (
            "the events are to fill the period, but the source leaves the zeniths that are thrown"
        )
        raise InputError(cause, "Shorten the period, or leave out period.events and conditions.")

    def _drawn(self, shares: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Dates and directions of travel, without those that are blocked or are not thrown."""
        dates_s = self._start_s + self._length_s * shares
        towards, radius = self._course.seen_from(self._site, dates_s)
        off_axis = 2 * np.arcsin(np.sqrt(rng.random(len(shares))) * math.sin(self._cone / 2))
        bearing, (first, second) = 2 * np.pi * rng.random(len(shares)), transverse_axes(towards)
        aside = np.cos(bearing) * first.T + np.sin(bearing) * second.T
        origin = (np.cos(off_axis) * towards.T + np.sin(off_axis) * aside).T
        lowest, highest = self._cosines
        is_thrown = (off_axis >= radius) & (lowest <= origin[:, 2]) & (origin[:, 2] <= highest)
        return dates_s[is_thrown], -origin[is_thrown]
