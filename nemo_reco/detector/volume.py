"""The upright cylinder around a detector's PMTs."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.detector.geometry import Detector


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
