"""A detector's PMTs by module and by string, in the flat form that kernels loop over."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, means_by
from nemo_reco.telescope.geometry import Detector

_UPWARD_COSINE = 0.1
"""A PMT that looks higher than this gathers sediment."""


class Modules(NamedTuple):
    """Of the working PMTs."""

    centre: Array
    """Metres, shape (modules, 3)."""
    start: Array
    """Module m owns ``pmts[start[m]:start[m + 1]]``."""
    pmts: Array
    """Rows of the detector."""
    of_pmt: Array
    """The module of each row of the detector; -1 for a disabled PMT."""

    @classmethod
    def of(cls, detector: Detector) -> "Modules":
        # Ordered by place, so that nothing depends on how a file numbers or orders its PMTs.
        rows = np.flatnonzero(detector.enabled)
        keys = np.hstack([detector.direction, detector.position])[rows].round(3)
        rows = rows[np.lexsort(keys.T)]
        _, first, label = np.unique(
            detector.module_id[rows], return_index=True, return_inverse=True
        )
        module = np.argsort(np.argsort(first))[label]
        of_pmt = np.full(len(detector), -1, np.int32)
        of_pmt[rows] = module
        return cls(
            centre=means_by(module, detector.position[rows]),
            start=np.concatenate([[0], np.cumsum(np.bincount(module))]).astype(np.int32),
            pmts=rows[np.argsort(module, kind="stable")].astype(np.int32),
            of_pmt=of_pmt,
        )


class Strings(NamedTuple):
    string_id: Array
    """Sorted."""
    of_pmt: Array
    """The string of each row of the detector."""
    height: Array
    """Of each PMT's module, from 0 at the bottom to 1 at the top. A lean grows with it."""

    @classmethod
    def of(cls, detector: Detector) -> "Strings":
        ids, string = np.unique(detector.string_id, return_inverse=True)
        z = module_centres(detector)[:, 2]
        return cls(ids, string, heights_on_strings(z, string, z, string))


def heights_on_strings(z: Array, string: Array, module_z: Array, module_string: Array) -> Array:
    """Of the first points, on strings that span the given modules."""
    bottom, top = np.outer([np.inf, -np.inf], np.ones(module_string.max(initial=0) + 1))
    np.minimum.at(bottom, module_string, module_z)
    np.maximum.at(top, module_string, module_z)
    return np.asarray((z - bottom[string]) / np.maximum(top - bottom, 1.0)[string])


def bend_shapes(height: Array) -> Array:
    """How far a current moves the points of a string, on a new last axis: a straight lean, which
    is 1 at the top, and a bow, which moves neither end."""
    return np.stack([height, height * (height - 1)], axis=-1)


def looks_up(direction: Array) -> Array:
    return np.asarray(direction[:, 2] > _UPWARD_COSINE)


def module_centres(detector: Detector) -> Array:
    """For each PMT, the mean position of its module's PMTs, working or not."""
    module = np.unique(detector.module_id, return_inverse=True)[1]
    return np.asarray(means_by(module, detector.position)[module])
