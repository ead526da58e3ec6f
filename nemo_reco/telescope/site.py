"""Where on Earth a detector stands."""

import cmath
import math
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from nemo_reco._support.errors import InputWarning

_EQUATOR_M, _FLATTENING, _UTM_SCALE = 6_378_137.0, 1 / 298.257223563, 0.9996
_BAND_S_M = 3.54e6, 4.43e6
"""Its northings. In the south they are at 50° to 58°, where no telescope is."""
_UTM_ZONE = re.compile(r"(\d{1,2})([A-Z])$", re.I)


class Site(NamedTuple):
    latitude_deg: float
    longitude_deg: float
    grid_bearing_deg: float
    """Of the detector's y axis, from north towards east."""
    depth_m: float
    """Of the sea floor."""


SITES = {
    "arca": Site(36.29220, 15.97555, 0.5775, 3450.0),
    "orca": Site(42.80084, 6.02228, -2.0242, 2440.0),
    "antares": Site(42.79892, 6.16570, -1.9265, 2500.0),
    "nemo": Site(36.26667, 16.10000, 0.6508, 3500.0),
}
"""From the UTM positions in km3astro; NEMO's is the approximate one of Capo Passero."""
USUAL_DEPTH_M = SITES["nemo"].depth_m
"""Of the sea, where none is stated."""


def site_of_utm(grid: str, east_m: float, north_m: float, floor_z_m: float) -> Site | None:
    """A detector whose axes follow the UTM grid, as KM3NeT's do; None for a placeholder.

    Krüger's series, from Karney, "Transverse Mercator with an accuracy of a few nanometers".
    """
    zone = _UTM_ZONE.search(grid.strip())
    if not (zone and 1 <= int(zone[1]) <= 60 and 1e5 < east_m < 9e5 and 0 < north_m < 1e7):
        return None
    n = _FLATTENING / (2 - _FLATTENING)
    radius_m = _UTM_SCALE * _EQUATOR_M / (1 + n) * (1 + n**2 / 4)
    is_south = _is_south(zone[2].upper(), north_m)
    z = complex(north_m - 1e7 * is_south, east_m - 5e5) / radius_m
    z -= (n / 2 - 2 * n**2 / 3) * cmath.sin(2 * z) + n**2 / 48 * cmath.sin(4 * z)
    conformal = math.asin(math.sin(z.real) / math.cosh(z.imag))
    latitude = conformal + (2 * n - 2 * n**2 / 3) * math.sin(2 * conformal)
    latitude += 7 * n**2 / 3 * math.sin(4 * conformal)
    from_meridian = math.atan2(math.sinh(z.imag), math.cos(z.real))
    convergence = math.atan(math.tan(from_meridian) * math.sin(latitude))
    longitude_deg = 6 * int(zone[1]) - 183 + math.degrees(from_meridian)
    return Site(math.degrees(latitude), longitude_deg, math.degrees(convergence), abs(floor_z_m))


def _is_south(letter: str, north_m: float) -> bool:
    """The letter is the hemisphere's, or that of a band of latitude: C to M lie in the south."""
    if letter == "S" and _BAND_S_M[0] < north_m < _BAND_S_M[1]:
        message = "the UTM zone's S is taken as the band from 32° to 40° north, and not as south. "
        warnings.warn(f"{message}If that is wrong, give --site.", InputWarning, stacklevel=3)
        return False
    return letter == "S" or letter < "N"


def utm_of(site: Site) -> tuple[str, float, float]:
    """The zone, the easting and the northing for which `site_of_utm` gives this place."""
    from scipy.optimize import fsolve

    longitude_deg = (site.longitude_deg + 180) % 360 - 180
    grid = f"{int(longitude_deg // 6) + 31}{'M' if site.latitude_deg < 0 else 'N'}"

    def miss(place_m: Sequence[float]) -> list[float]:
        found = site_of_utm(grid, place_m[0], place_m[1], 0.0)
        assert found
        return [found.latitude_deg - site.latitude_deg, found.longitude_deg - longitude_deg]

    east_m, north_m = fsolve(miss, [5e5, site.latitude_deg * 1.1e5 % 1e7 + 1])
    return grid, east_m, north_m
