"""From directions in the detector, at a date and a site, to the sky. Nothing is downloaded."""

import math
from functools import lru_cache

import erfa
import numpy as np

from nemo_reco._support.arrays import Array, stacked
from nemo_reco._support.errors import InputError, suggest
from nemo_reco._support.options import Options, option
from nemo_reco.telescope.dates import is_date
from nemo_reco.telescope.site import SITES, Site

GivenSite = str | tuple[float, float] | None
"""A site as the user gives it."""
UNIX_EPOCH_MJD = 40587.0
UNIX_EPOCH_JD, DAY_S = 2440587.5, 86400.0


class Location(Options):
    """What the user says of the site. It beats the detector file."""

    name: str = option("", "of a known site", choices=("", *SITES))
    latitude_deg: float | None = option(None, "north; y then points north", low=-90, high=90)
    longitude_deg: float | None = option(None, "east", low=-180, high=360)
    rotation_deg: float = option(0.0, "added to each azimuth for the sky", low=-360, high=360)

    def _check(self) -> None:
        if (self.latitude_deg is None) != (self.longitude_deg is None):
            raise InputError("the site has only one of latitude and longitude", "Give both.")
        if self.name and self.latitude_deg is not None:
            raise InputError("the site has both a name and a latitude", "Give one of them.")

    def changed(
        self, site: str | tuple[float, float] | None, rotation_deg: float | None
    ) -> "Location":
        """`site` is a name, or a latitude and a longitude."""
        rotation_deg = self.rotation_deg if rotation_deg is None else rotation_deg
        if site is None:
            return self.updated({"rotation_deg": rotation_deg})
        if isinstance(site, str) and site.strip().lower() in SITES:
            return Location(name=site, rotation_deg=rotation_deg)
        try:
            words = (
                site.replace(",", " ").replace("−", "-").split() if isinstance(site, str) else site
            )
            north, east = map(float, words)
        except (TypeError, ValueError):
            cure = f"{suggest(str(site), SITES)} Or give latitude and longitude, as in 36.3,16.1."
            raise InputError(f"'{site}' is not a site", cure) from None
        return Location(latitude_deg=north, longitude_deg=east, rotation_deg=rotation_deg)

    def site(self, stated: Site | None) -> Site | None:
        """With the rotation in its bearing. `stated` is the detector file's."""
        is_placed = stated and not math.isnan(stated.latitude_deg)
        site = SITES.get(self.name, stated if is_placed else None)
        if self.latitude_deg is not None and self.longitude_deg is not None:
            site = Site(self.latitude_deg, self.longitude_deg, 0.0, math.nan)
        return site and site._replace(grid_bearing_deg=site.grid_bearing_deg - self.rotation_deg)


def equatorial(site: Site, zenith: Array, azimuth: Array, utc_s: Array) -> tuple[Array, Array]:
    ra, dec = np.full((2, len(zenith)), np.nan)
    rows = np.flatnonzero(is_date(utc_s) & np.isfinite(zenith + azimuth))
    if len(rows):
        latitude, bearing = np.radians([site.latitude_deg, site.grid_bearing_deg])
        from_north, altitude = np.pi / 2 - azimuth[rows] + bearing, np.pi / 2 - zenith[rows]
        hour_angle, dec_of_date = erfa.ae2hd(from_north, altitude, latitude)
        ra_of_date = sidereal_angle(site, utc_s[rows]) - hour_angle
        frames = stacked([frame_of_day(day) for day in (utc_s[rows] // DAY_S).astype(int).tolist()])
        ra[rows], dec[rows] = erfa.aticq(ra_of_date, dec_of_date, frames)
    return ra, dec


def sidereal_angle(site: Site, utc_s: Array) -> Array:
    """The meridian's right ascension of date. UT1 is taken as UTC, which is off by under 0.004°."""
    return np.asarray(erfa.era00(UNIX_EPOCH_JD, utc_s / DAY_S) + math.radians(site.longitude_deg))


def detector_axes(site: Site) -> Array:
    """As rows, in a frame whose x points to the equator on the meridian, y east and z north."""
    latitude, bearing = math.radians(site.latitude_deg), math.radians(site.grid_bearing_deg)
    cos, sin = math.cos(latitude), math.sin(latitude)
    east_north_up = np.array([[0, 1, 0], [-sin, 0, cos], [cos, 0, sin]], float)
    return np.asarray(erfa.rz(-bearing, east_north_up))


def galactic(ra: Array, dec: Array) -> tuple[Array, Array]:
    """Longitude and latitude."""
    with np.errstate(invalid="ignore"):
        return erfa.icrs2g(ra, dec)


def put_on_sky(fits: Array, utc_s: Array, site: Site | None) -> None:
    """Fill ``ra`` and ``dec`` of a table of fits."""
    if site is not None:
        fits["ra"], fits["dec"] = equatorial(site, fits["zenith"], fits["azimuth"], utc_s)


@lru_cache(maxsize=8192)
def frame_of_day(day: int) -> Array:
    """Precession, nutation and aberration at noon. In half a day they change by under 0.3″."""
    return np.atleast_1d(erfa.ufunc.apci13(UNIX_EPOCH_JD, day + 0.5)[0])
