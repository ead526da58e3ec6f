"""The detector and its water as the reconstruction's kernels see them."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.cherenkov import Medium
from nemo_reco.detector.geometry import Detector
from nemo_reco.detector.modules import Modules
from nemo_reco.detector.strings import Strings

_UNORIENTED_INCIDENCE = 0.3


class Telescope(NamedTuple):
    """Working PMTs, module after module, with positions taken from the detector's centre."""

    module_x: Array
    module_y: Array
    module_z: Array
    module_start: Array
    module_string: Array
    module_height: Array
    """From 0 at the bottom of its string to 1 at the top."""
    facing: Array
    """Shape (PMTs, 4): a PMT's direction, and the cosine of incidence to add if it has none."""
    group_index: float
    kappa: float
    cos_cherenkov: float
    sin_cherenkov: float
    cot_cherenkov: float


class DetectorIndex(NamedTuple):
    """A `Telescope`, and how the detector's rows map onto it."""

    telescope: Telescope
    origin: Array
    """The detector's centre in its own coordinates. Positions in kernels count from it."""
    position: Array
    slot_of_pmt: Array
    """A slot is a working PMT's row in the `Telescope`; −1 for a disabled one."""
    module_of_pmt: Array

    @classmethod
    def of(cls, detector: Detector, medium: Medium) -> "DetectorIndex":
        modules = Modules.of(detector)
        origin = np.median(modules.centre, axis=0) if len(modules.centre) else np.zeros(3)
        direction = detector.direction[modules.pmts]
        has_no_direction = ~direction.any(axis=1)
        strings, first_pmts = Strings.of(detector), modules.pmts[modules.start[:-1]]
        x, y, z = (modules.centre - origin).T.astype(np.float32, order="C")
        telescope = Telescope(
            x,
            y,
            z,
            modules.start.astype(np.uint32),
            strings.of_pmt[first_pmts].astype(np.int32),
            strings.height[first_pmts],
            np.column_stack([direction, _UNORIENTED_INCIDENCE * has_no_direction]).astype(
                np.float32
            ),
            medium.group_index,
            medium.kappa,
            medium.cos_angle,
            medium.sin_angle,
            medium.cot_angle,
        )
        slot = np.full(len(detector), -1, np.int32)
        slot[modules.pmts] = np.arange(len(modules.pmts))
        position = (detector.position - origin).astype(np.float32)
        return cls(telescope, origin, position, slot, modules.of_pmt)
