"""The sea, its floor and the Earth beneath, as a neutrino on its way to the detector meets them."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._support.resources import bundled_table
from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.vectors import Vector, dot, length
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.site import USUAL_DEPTH_M
from nemo_reco.telescope.volume import Cylinder, floor_z_m

EARTH_RADIUS_M = 6_371_000.0
WATER_DENSITY = 1.038
ROCK_DENSITY = 2.65
"""In g/cm³, which is t/m³. Columns are in t/m², the metres of water equivalent."""
NUCLEONS_PER_TONNE = 6.02214e29
COLUMN_COSINES = np.linspace(-1, 1, 2001) ** 3
"""Of the zenith; finest near the horizon."""


class Sea(NamedTuple):
    floor: Vector
    """The point of the sea floor under the detector's centre."""
    depth_m: float

    @classmethod
    def around(cls, detector: Detector, depth_m: float | None) -> "Sea":
        (x, y, _), heights = Cylinder.around(detector).centre, detector.position[:, 2]
        stated_m = detector.site.depth_m if detector.site else 0.0
        depth_m = depth_m or stated_m or USUAL_DEPTH_M
        floor_z = floor_z_m(detector)
        if heights.max() - floor_z > depth_m:
            cause = f"the detector stands out of a sea that is {depth_m:g} m deep"
            raise InputError(cause, "Raise source.depth_m, or the telescope's depth_m.")
        return cls((float(x), float(y), float(floor_z)), float(depth_m))

    def clipped(self, cylinder: Cylinder) -> Cylinder:
        """Its part in the water."""
        (x, y, z), floor_z = cylinder.centre, self.floor[2]
        low = max(z - cylinder.height_m / 2, floor_z)
        high = min(z + cylinder.height_m / 2, floor_z + self.depth_m)
        return Cylinder(np.array([x, y, (low + high) / 2]), cylinder.radius_m, float(high - low))


@inline
def height_above_floor_m(sea: Sea, point: Vector) -> float:
    return length(_from_earth_centre(sea, point)) - (EARTH_RADIUS_M - sea.depth_m)


@inline
def layers_behind_m(sea: Sea, point: Vector, direction: Vector) -> Vector:
    """Looking back along a direction from a point in the water: the distances at which rock
    begins and ends, and that of the sea's surface. Without rock all three are the last."""
    radial, floor_radius = _from_earth_centre(sea, point), EARTH_RADIUS_M - sea.depth_m
    nearest_m = dot(radial, direction)
    missed_m2 = dot(radial, radial) - nearest_m**2
    surface_m = nearest_m + math.sqrt(max(EARTH_RADIUS_M**2 - missed_m2, 0.0))
    if nearest_m <= 0.0 or missed_m2 >= floor_radius**2:
        return surface_m, surface_m, surface_m
    half_chord_m = math.sqrt(floor_radius**2 - missed_m2)
    return max(nearest_m - half_chord_m, 0.0), nearest_m + half_chord_m, surface_m


@inline
def column_behind(layers_m: Vector) -> float:
    """To the surface, as if all rock were that of the sea floor."""
    rock_from, rock_to, surface = layers_m
    return WATER_DENSITY * surface + (ROCK_DENSITY - WATER_DENSITY) * (rock_to - rock_from)


@inline
def distance_behind_m(layers_m: Vector, column: float) -> float:
    """At which this column is reached."""
    rock_from, rock_to, _ = layers_m
    in_rock = min(
        max(column - WATER_DENSITY * rock_from, 0.0), ROCK_DENSITY * (rock_to - rock_from)
    )
    return (column - in_rock) / WATER_DENSITY + in_rock / ROCK_DENSITY


@inline
def _from_earth_centre(sea: Sea, point: Vector) -> Vector:
    x, y, z = sea.floor
    return point[0] - x, point[1] - y, point[2] - z + EARTH_RADIUS_M - sea.depth_m


@cache
def earth_columns(sea_depth_m: float, depth_m: float) -> Array:
    """From the surface to a point at `depth_m`, for each of `COLUMN_COSINES`."""
    shells = bundled_table("earth")
    floor_m = EARTH_RADIUS_M - sea_depth_m
    outer_m = [*np.minimum(1e3 * np.array(shells["radius_km"][:-1]), floor_m), floor_m]
    radius = EARTH_RADIUS_M - depth_m
    # Distances count from the line's closest approach to the Earth's centre, towards the source.
    start_m, missed_m2 = radius * COLUMN_COSINES, radius**2 * (1 - COLUMN_COSINES**2)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    column, inner_m = np.zeros(len(start_m)), np.zeros(len(start_m))
    for radius_m, density in zip(
        [*outer_m, EARTH_RADIUS_M], [*shells["density"], [WATER_DENSITY]], strict=True
    ):
        reach_m = np.sqrt(np.maximum(radius_m**2 - missed_m2, 0.0))
        for ends in ([-reach_m, -inner_m], [inner_m, reach_m]):
            low, high = np.maximum(ends, start_m)
            along_m = (low + high)[:, None] / 2 + np.outer(high - low, nodes) / 2
            relative_radius = np.sqrt(missed_m2[:, None] + along_m**2) / EARTH_RADIUS_M
            column += (high - low) / 2 * (polyval(relative_radius, density) @ weights)
        inner_m = reach_m
    return column
