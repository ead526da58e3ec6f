"""Straight tracks, and the five parameters by which one differs from another."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vector_columns, vectors
from nemo_reco.telescope.cherenkov import NS_PER_M
from nemo_reco.telescope.coordinates import transverse_axes

OFFSETS, DELAY, TILTS = slice(0, 2), slice(2, 3), slice(3, 5)
"""The parameters of a state or covariance: displacements along the two `transverse_axes` (m),
time (ns), and tilts towards those axes (rad)."""


class Tracks(NamedTuple):
    position: Array
    """Metres, shape (n, 3)."""
    direction: Array
    """Unit vectors of travel, shape (n, 3)."""
    time: Array
    """Nanoseconds, at `position`."""

    @classmethod
    def of(cls, table: Columns | Array) -> "Tracks":
        """Those of a result or truth table."""
        return cls(vectors(table, "pos"), vectors(table, "dir"), np.array(table["time"], float))

    def columns(self) -> Columns:
        place = vector_columns("pos", self.position) | vector_columns("dir", self.direction)
        return place | {"time": self.time}

    def take(self, rows: Array | slice) -> "Tracks":
        return Tracks(*(values[rows] for values in self))

    def shifted(self, offset_m: Array, delay_ns: Array | float) -> "Tracks":
        return Tracks(self.position + offset_m, self.direction, self.time + delay_ns)

    def advanced(self, distance_m: Array) -> "Tracks":
        """The same tracks, with their reference points moved along them."""
        return self.shifted(distance_m[:, None] * self.direction, distance_m * NS_PER_M)

    def normalised(self) -> "Tracks":
        """With directions of unit length; NaN for one of no length."""
        length = np.linalg.norm(self.direction, axis=1, keepdims=True)
        return self._replace(direction=self.direction / np.where(length > 0, length, np.nan))

    def are_finite(self) -> Array:
        return np.asarray(np.isfinite(np.column_stack(self)).all(axis=1))


def separation(tracks: Tracks, others: Tracks) -> tuple[Array, Array]:
    """The vector (m) and delay (ns) to each track's point from the other's nearest point."""
    offset = tracks.position - others.position
    along = np.sum(offset * others.direction, axis=1)
    return offset - along[:, None] * others.direction, tracks.time - others.time - along * NS_PER_M


def track_offsets(tracks: Tracks, others: Tracks) -> Array:
    """Each track minus the other, in the parameters of its own covariance; shape (n, 5)."""
    shift, delay = separation(tracks, others)
    axes = np.stack(transverse_axes(tracks.direction), axis=1)
    tilt = np.einsum("nij,nj->ni", axes, -others.direction)
    return np.column_stack([np.einsum("nij,nj->ni", axes, shift), delay, tilt])
