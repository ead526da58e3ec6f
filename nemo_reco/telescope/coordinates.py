"""Directions: their angles, and the axes across them."""

import numpy as np

from nemo_reco._support.arrays import Array


def source_angles(direction: Array) -> tuple[Array, Array]:
    """Zenith and azimuth of the place that a muon travelling along `direction` came from."""
    x, y, z = -direction.T
    azimuth = np.arctan2(y, x) % (2 * np.pi)
    return np.arctan2(np.hypot(x, y), z), np.where(azimuth == 2 * np.pi, 0.0, azimuth)


def transverse_axes(direction: Array) -> tuple[Array, Array]:
    """The unit vectors along which the polar angle and the azimuth of travel grow."""
    x, y, z = direction.T
    bearing = np.arctan2(y, x)
    cos, sin = np.cos(bearing), np.sin(bearing)
    return np.stack([z * cos, z * sin, -np.hypot(x, y)], -1), np.stack([-sin, cos, 0 * z], -1)


def angle_between(first: Array, second: Array) -> Array:
    """Radians between unit vectors; pi where either is missing, so that a failed fit counts."""
    sine = np.linalg.norm(np.cross(first, second), axis=-1)
    return np.nan_to_num(np.arctan2(sine, np.sum(first * second, axis=-1)), nan=np.pi)


def direction_of(polar: Array, azimuth: Array) -> Array:
    """Unit vectors at these angles from +z, and from +x towards +y."""
    flat = np.sin(polar)
    return np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.cos(polar)], axis=1)
