"""Find the PMTs that a file's hits show in the detector that the user gives."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nemo_reco._support.arrays import Array, places_in_groups
from nemo_reco.io.detectors.channel_map import ChannelMap
from nemo_reco.io.events.reader import event_of_row
from nemo_reco.tables.events import offsets_of
from nemo_reco.telescope.geometry import Detector

_SAME_PLACE_M = 0.1
_SAME_MODULE_M = 0.5
_SAME_SHAPE_M = 2.0
_SAME_DIRECTION_COSINE = 0.9
_FARTHEST_SWAY_M = 30.0


def complete(seen: Detector, given: ChannelMap) -> tuple[Detector, Array] | None:
    """The given detector, silent and disabled PMTs included, and its row for each seen PMT.

    The hits' times were calibrated with the hits' positions, so those are kept, and the silent
    PMTs are moved into their frame. None if the two are not the same detector.
    """
    full = given.detector
    for rows in _pairings(seen, given):
        if not len(rows) or rows.min() < 0 or len(np.unique(rows)) < len(rows):
            continue
        offsets = seen.position - full.position[rows]
        offset = np.median(offsets, axis=0)
        is_oriented = seen.direction.any(axis=1) & full.direction[rows].any(axis=1)
        cosines = np.sum(seen.direction * full.direction[rows], axis=1)[is_oriented]
        if np.percentile(np.linalg.norm(offsets - offset, axis=1), 90) > _SAME_SHAPE_M:
            continue
        if len(cosines) and np.median(cosines) < _SAME_DIRECTION_COSINE:
            continue
        position, direction = full.position + offset, full.direction.copy()
        position[rows] = seen.position
        has_direction = seen.direction.any(axis=1)
        direction[rows[has_direction]] = seen.direction[has_direction]
        medium = seen.medium if seen.medium != "water" else full.medium
        return replace(full, position=position, direction=direction, medium=medium), rows
    return None


def swayed(seen: Detector, given: ChannelMap) -> ChannelMap | None:
    """The given detector with each module moved and turned to where the hits show it, if it has
    all their modules and channels. A module without a hit gets the mean shift of its string."""
    full, rows = given.detector, given.rows_of_addresses(seen.pmt_id)
    if not len(rows) or rows.min() < 0 or not (seen.direction.any() and full.direction.any()):
        return None
    offsets = seen.position - full.position[rows]
    common = np.median(offsets, axis=0)
    is_upright = np.median(abs(seen.direction - full.direction[rows])[:, 2]) < 0.1
    if not is_upright or np.linalg.norm(offsets - common, axis=1).max() > _FARTHEST_SWAY_M:
        return None

    def mean_by(ids: Array, values: Array, otherwise: Array) -> Array:
        group = np.unique(ids, return_inverse=True)[1]
        sums = np.zeros((group.max() + 1, values.shape[1]), values.dtype)
        np.add.at(sums, group[rows], values)
        counts = np.bincount(group[rows], minlength=len(sums))[group, None]
        return np.where(counts > 0, sums[group] / counts.clip(1), otherwise)

    shift = mean_by(full.module_id, offsets, mean_by(full.string_id, offsets, common))
    bearings = [axis[:, :1] + 1j * axis[:, 1:2] for axis in (seen.direction, full.direction)]
    turn = np.angle(mean_by(full.module_id, bearings[0] * bearings[1][rows].conj(), np.ones(1)))
    turned = bearings[1] * np.exp(1j * turn)
    direction = np.hstack([turned.real, turned.imag, full.direction[:, 2:]])
    return replace(
        given, detector=replace(full, position=full.position + shift, direction=direction)
    )


def _pairings(seen: Detector, given: ChannelMap) -> Iterator[Array]:
    yield given.rows_of_addresses(seen.pmt_id)
    yield _rows_by_place(seen, given.detector)
    yield given.detector.rows(seen.pmt_id)


def _rows_by_place(seen: Detector, full: Detector) -> Array:
    from scipy.spatial import KDTree

    # Directions, weighted as metres, tell apart the PMTs that share a place.
    weight = float(seen.direction.any() and full.direction.any())
    tree = KDTree(np.hstack([full.position, weight * full.direction]))
    distance, rows = tree.query(np.hstack([seen.position, weight * seen.direction]), k=2)
    is_clear = (distance[:, 0] < _SAME_PLACE_M) & (distance[:, 1] > 2 * distance[:, 0] + 1e-3)
    return np.where(is_clear, rows[:, 0], -1)


@dataclass(frozen=True, eq=False)
class SharedPlaces:
    """Hits that tell only a place, at which there are several PMTs."""

    count: Array
    """For each row of the detector, the working PMTs at its place."""
    members: Array
    """Their rows; shape (PMTs, most at one place)."""

    def dealt(self, rows: Array, time: Array, n_hits: Array) -> Array:
        """Deal each event's hits at a place to its PMTs in turn. Hits close in time cannot be on
        one PMT, so this gets the numbers of lit and dark PMTs nearly right."""
        turn = places_in_groups(event_of_row(n_hits) * (len(self.count) + 1) + rows, time)
        return np.where(rows < 0, -1, self.members[rows, turn % self.count[rows]]).astype(np.int32)


def share_places(seen: Detector, full: Detector) -> tuple[Detector, Array, SharedPlaces] | None:
    """As `complete`, for hits without directions whose positions stand for several PMTs."""
    from scipy.spatial import KDTree

    if not len(seen) or seen.direction.any():
        return None
    distance_m, rows = KDTree(full.position).query(seen.position)
    _, module = np.unique(full.module_id, return_inverse=True)
    if distance_m.max() > _SAME_MODULE_M or len(np.unique(module[rows])) < len(rows):
        return None
    order = np.lexsort([~full.enabled, module])  # the working PMTs first
    sizes = np.bincount(module)
    slots = np.minimum(offsets_of(sizes)[:-1, None] + np.arange(sizes.max()), len(full) - 1)
    count = np.maximum(np.bincount(module, full.enabled), 1).astype(np.int64)
    places = SharedPlaces(count[module], order[slots][module])
    return replace(full, direction=np.zeros_like(full.direction)), rows, places
