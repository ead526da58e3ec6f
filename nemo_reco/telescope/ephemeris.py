"""Where the Moon, the Sun or a star stands over a detector. Nothing is downloaded."""

import warnings

import erfa
import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.telescope.site import Site
from nemo_reco.telescope.sky import DAY_S, UNIX_EPOCH_JD, detector_axes, sidereal_angle

RADII_M = {"moon": 1.7374e6, "sun": 6.957e8}
_STAR_M = 1e20
_TT_MINUS_UTC_S = 69.184
"""Since 2017. In 1990 it was 12 s less, in which the Moon moves by 0.002°."""


class Course:
    """That of a body, or of a right ascension and a declination in radians, between two dates.
    Astropy takes 0.3 ms for each date, so it is asked for two a day."""

    def __init__(self, target: str | tuple[float, float], first_s: float, last_s: float) -> None:
        from astropy.coordinates import get_body  # slow to import, and few simulations need it
        from astropy.time import Time
        from scipy.interpolate import CubicSpline

        days = np.arange(first_s // DAY_S - 1, last_s // DAY_S + 2.5, 0.5)
        frames = erfa.ufunc.apci13(UNIX_EPOCH_JD, days)[0]
        if isinstance(target, str):
            dates = Time(UNIX_EPOCH_JD, days + _TT_MINUS_UTC_S / DAY_S, format="jd", scale="tdb")
            # ERFA doubts the leap seconds of later years, which do not matter here.
            with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):
                from_earth = get_body(target, dates, ephemeris="builtin").cartesian
            of_date_m = erfa.rxp(frames["bpn"], from_earth.xyz.to_value("m").T)
        else:
            of_date_m = _STAR_M * erfa.s2c(*erfa.atciqz(*target, frames))
        self._of_date_m = CubicSpline(days * DAY_S, of_date_m)
        self._radius_m = RADII_M[target] if isinstance(target, str) else 0.0

    def seen_from(self, site: Site, utc_s: Array) -> tuple[Array, Array]:
        """Unit vectors towards it along the detector's axes, and the angular radius of its disc."""
        (x, y, z), angle = self._of_date_m(utc_s).T, sidereal_angle(site, utc_s)
        cos, sin = np.cos(angle), np.sin(angle)
        towards_m = np.column_stack([x * cos + y * sin, y * cos - x * sin, z])
        # The Moon's parallax is up to a degree.
        towards_m -= erfa.gd2gc(erfa.WGS84, 0.0, np.radians(site.latitude_deg), 0.0)
        distance_m = np.linalg.norm(towards_m, axis=1)
        return towards_m @ detector_axes(site).T / distance_m[:, None], self._radius_m / distance_m
