"""A detector's modules and strings, by which an alignment knows that detector in any file."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, KeyLookup, means_by
from nemo_reco._support.errors import InputError
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.modules import heights_on_strings, module_centres

_SAME_PLACE_M, _SWAY_M = 2.0, 5.0
"""The second holds for positions that come with the hits, and so follow the current."""
_LEAST_OF_COMPLETE, _LEAST_OF_PARTS = 0.9, 0.5
"""Of one side's modules, the share that the other must have if it is complete, or neither is."""


class Match(NamedTuple):
    """For each module of another layout: its row here, or −1."""

    module: Array
    string: Array
    displacement_m: Array
    """Of those that were found."""


class Layout(NamedTuple):
    """A row for each module, by id."""

    module_id: Array
    string_id: Array
    position: Array
    is_complete: bool

    @classmethod
    def of(cls, detector: Detector) -> "Layout":
        ids, first = np.unique(detector.module_id, return_index=True)
        return cls(
            ids, detector.string_id[first], module_centres(detector)[first], detector.is_complete
        )

    @property
    def string(self) -> Array:
        """Of each module; strings are numbered by id."""
        return np.unique(self.string_id, return_inverse=True)[1]

    def string_places(self) -> Array:
        """The mean x and y of each."""
        return means_by(self.string, self.position[:, :2])

    def heights(self, string: Array, z: Array) -> Array:
        """From 0 at a string's lowest module to 1 at its highest."""
        return heights_on_strings(z, string, self.position[:, 2], self.string)

    def rows_of(self, detector: Detector) -> Array:
        """The module of each PMT, of a detector that has been joined to this layout."""
        other = Layout.of(detector)
        rows = np.arange(len(other.module_id)) if self.is_same(other) else self.match(other).module
        return np.asarray(rows.clip(0)[np.searchsorted(other.module_id, detector.module_id)])

    def match(self, other: "Layout") -> Match:
        """By id, in any frame, or else by place. Refuse a layout of another detector."""
        reach_m = _SAME_PLACE_M if self.is_complete and other.is_complete else _SWAY_M
        found = (self._by_id(other, reach_m), self._by_place(other, reach_m))
        rows = max(found, key=lambda rows: np.count_nonzero(rows >= 0))
        is_found, sizes = rows >= 0, (len(self.module_id), len(rows))
        # Strings may have been added or taken out, but those in common must be alike.
        on_common = (
            np.isin(self.string, self.string[rows[is_found]]).sum(),
            np.isin(other.string, other.string[is_found]).sum(),
        )
        needed = max(
            _LEAST_OF_PARTS * (max if self.is_complete and other.is_complete else min)(sizes),
            _LEAST_OF_COMPLETE * on_common[0] * other.is_complete,
            _LEAST_OF_COMPLETE * on_common[1] * self.is_complete,
        )
        if is_found.sum() < needed:
            cause = "one has {:,} modules and the other {:,}, ".format(*sizes)
            raise InputError(f"{cause}and {is_found.sum():,} of them are in the same places")
        string = np.full(other.string.max(initial=0) + 1, -1)
        string[other.string[is_found]] = self.string[rows[is_found]]
        displacement = other.position[is_found] - self.position[rows[is_found]]
        return Match(rows, string[other.string], displacement)

    def joined(self, other: "Layout") -> "Layout":
        """With the modules that only the other has seen."""
        if self.is_same(other):
            return self
        match = self.match(other)
        is_new, known_ids = match.module < 0, np.unique(self.string_id)
        if not is_new.any() or (self.is_complete and not other.is_complete):
            return self
        offset = np.median(match.displacement_m, axis=0)
        string_id = np.where(
            match.string < 0, _fresh(other.string_id, known_ids), known_ids[match.string]
        )
        added = _fresh(other.module_id, self.module_id), string_id, other.position - offset
        columns = [np.concatenate([a, b[is_new]]) for a, b in zip(self[:3], added, strict=True)]
        module_id, string_id, position = (column[np.argsort(columns[0])] for column in columns)
        return Layout(module_id, string_id, position, other.is_complete)

    def is_same(self, other: "Layout") -> bool:
        return all(
            np.array_equal(np.asarray(a), np.asarray(b)) for a, b in zip(self, other, strict=True)
        )

    def _by_id(self, other: "Layout", reach_m: float) -> Array:
        rows = KeyLookup(self.module_id).rows(other.module_id)
        if not (is_found := rows >= 0).any():
            return rows
        offset = other.position - self.position[rows]
        distance_m = np.linalg.norm(offset - np.median(offset[is_found], axis=0), axis=1)
        return np.where(is_found & (distance_m < reach_m), rows, -1)

    def _by_place(self, other: "Layout", reach_m: float) -> Array:
        from scipy.spatial import KDTree

        distance_m, rows = KDTree(self.position).query(other.position)
        return np.where(distance_m < reach_m, rows, -1)


def _fresh(ids: Array, taken: Array) -> Array:
    """Ids that were only inferred repeat from file to file."""
    return np.where(np.isin(ids, taken), ids - ids.min() + max(taken.max(), ids.max()) + 1, ids)
