"""A detector's working PMTs, module after module, in the flat form that kernels loop over."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.telescope.geometry import Detector


class Modules(NamedTuple):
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
        sizes = np.bincount(module)
        sums = [np.bincount(module, axis) for axis in detector.position[rows].T]
        return cls(
            centre=np.stack(sums, axis=1) / sizes[:, None],
            start=np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32),
            pmts=rows[np.argsort(module, kind="stable")].astype(np.int32),
            of_pmt=of_pmt,
        )
