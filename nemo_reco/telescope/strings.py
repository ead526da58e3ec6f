"""A detector's strings, and how far up its string each PMT is."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.telescope.geometry import Detector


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


def module_centres(detector: Detector) -> Array:
    """For each PMT, the mean position of its module's PMTs, working or not."""
    _, module, sizes = np.unique(detector.module_id, return_inverse=True, return_counts=True)
    sums = np.stack([np.bincount(module, axis, len(sizes)) for axis in detector.position.T], axis=1)
    return np.asarray((sums / sizes[:, None])[module])
