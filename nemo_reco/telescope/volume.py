"""The upright cylinder around a detector's PMTs, and the closer prism that they fill."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.telescope.geometry import Detector

_BEARINGS = np.arange(24) * np.pi / 12
_NORMALS = np.vstack(
    [
        np.column_stack([np.cos(_BEARINGS), np.sin(_BEARINGS), 0 * _BEARINGS]),
        [[0, 0, 1], [0, 0, -1]],
    ]
)
_USUAL_CLEARANCE_M, _STATED_CLEARANCES_M = 100.0, (10.0, 200.0)
"""From the sea floor to the lowest PMT. Within the second, the file's z counts from the floor."""


def floor_z_m(detector: Detector) -> float:
    lowest_m = float(detector.position[:, 2].min())
    is_stated = _STATED_CLEARANCES_M[0] < lowest_m < _STATED_CLEARANCES_M[1]
    return 0.0 if is_stated else lowest_m - _USUAL_CLEARANCE_M


class Cylinder(NamedTuple):
    centre: Array
    radius_m: float
    height_m: float

    @classmethod
    def around(cls, detector: Detector, margin_m: float = 0.0) -> "Cylinder":
        low, high = detector.position.min(axis=0), detector.position.max(axis=0)
        centre = (low + high) / 2
        radius = np.hypot(*(detector.position - centre)[:, :2].T).max()
        return cls(centre, float(radius + margin_m), float(high[2] - low[2] + 2 * margin_m))

    def projected_area_m2(self, cos_zenith: float) -> float:
        caps = math.pi * self.radius_m**2 * abs(cos_zenith)
        return caps + 2 * self.radius_m * self.height_m * math.sqrt(1 - cos_zenith**2)

    def crossing(self, position: Array, direction: Array) -> tuple[Array, Array]:
        """Distances along straight lines at which they enter and leave. For a line that misses,
        both are at its closest approach to the centre. Arguments have xyz last."""
        x, y, z = (position - self.centre).T
        ux, uy, uz = direction.T
        flat = np.maximum(ux * ux + uy * uy, 1e-24)
        nearest_axis = -(x * ux + y * uy) / flat
        clearance = self.radius_m**2 - (x + nearest_axis * ux) ** 2 - (y + nearest_axis * uy) ** 2
        half_chord = np.sqrt(np.maximum(clearance, 0.0) / flat)
        steepness = np.copysign(np.maximum(abs(uz), 1e-12), uz)
        mid_height, half_rise = -z / steepness, self.height_m / 2 / abs(steepness)
        enter = np.maximum(nearest_axis - half_chord, mid_height - half_rise)
        leave = np.minimum(nearest_axis + half_chord, mid_height + half_rise)
        nearest_centre = -(x * ux + y * uy + z * uz)
        misses = (clearance <= 0) | (enter >= leave)
        return np.where(misses, nearest_centre, enter), np.where(misses, nearest_centre, leave)


class Prism(NamedTuple):
    """The convex outline of the PMTs as seen from above, from the lowest to the highest. It is
    the space where ``point @ _NORMALS.T <= limits_m``."""

    limits_m: Array

    @classmethod
    def around(cls, position: Array, margin_m: float = 0.0) -> "Prism":
        return cls(_heights_m(position).max(axis=0, initial=-np.inf) + margin_m)

    def holds(self, points: Array, margin_m: float = 0.0) -> Array:
        return np.asarray((_heights_m(points) <= self.limits_m + margin_m).all(axis=1))

    def depths_m(self, points: Array) -> tuple[Array, Array, Array]:
        """How far each is inside the sides, the top and the bottom; negative outside."""
        room_m = self.limits_m - _heights_m(points)
        return room_m[:, :-2].min(axis=1), room_m[:, -2], room_m[:, -1]

    def path_m(self, position: Array, direction: Array, length_m: Array) -> Array:
        """How much of each straight segment is inside; 0 for NaN."""
        room_m, speed = self.limits_m - _heights_m(position), _heights_m(direction)
        reach_m = room_m / np.copysign(np.maximum(abs(speed), 1e-12), speed)
        enter = np.where(np.signbit(speed), reach_m, 0.0).max(axis=1).clip(0)
        leave = np.where(np.signbit(speed), np.inf, reach_m).min(axis=1)
        return np.nan_to_num(np.minimum(leave, length_m) - enter).clip(0)


def _heights_m(points: Array) -> Array:
    """Along each normal. A matrix product would round differently for other numbers of rows."""
    return np.asarray(sum(points[:, [axis]] * _NORMALS[:, axis] for axis in range(3)))
