"""The true detector, which differs from the stated one in its clocks, lean and efficiencies."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.settings.simulation import Miscalibration
from nemo_reco.simulation.seeds import Purpose
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.modules import Strings

_MOST_EFFICIENCY_SIGMAS = 3.0
"""Light is drawn for the best PMT and thinned for the others, so no outlier may set the pace."""


class Deviations(NamedTuple):
    """For each PMT. An offset is how late its hits are stamped."""

    string_offset_ns: Array
    module_offset_ns: Array
    lean_m: Array
    """Where the top of its string is, less the stated place; shape (PMTs, 2)."""
    height: Array
    efficiency: Array

    @classmethod
    def draw(cls, detector: Detector, sizes: Miscalibration) -> "Deviations":
        """One seed gives the same pattern at any size."""
        rng = Purpose.MISCALIBRATION.generator(sizes.seed)
        strings = Strings.of(detector)
        modules, module = np.unique(detector.module_id, return_inverse=True)
        of_string = rng.standard_normal((len(strings.string_id), 3))[strings.of_pmt]
        of_module = rng.standard_normal(len(modules))[module]
        most = _MOST_EFFICIENCY_SIGMAS
        of_pmt = rng.standard_normal(len(detector)).clip(-most, most)
        of_whole_module = rng.standard_normal(len(modules)).clip(-most, most)[module]
        efficiency = np.maximum(1 + sizes.efficiency * of_pmt, 0.0)
        return cls(
            sizes.string_ns * of_string[:, 0],
            sizes.module_ns * of_module,
            sizes.lean_m * of_string[:, 1:],
            strings.height,
            efficiency * (1 + sizes.module_efficiency * of_whole_module),
        )

    @property
    def offset_ns(self) -> Array:
        return np.asarray(self.string_offset_ns + self.module_offset_ns)

    @property
    def shift_m(self) -> Array:
        return np.pad(self.lean_m * self.height[:, None], [(0, 0), (0, 1)])

    def columns(self, detector: Detector) -> Columns:
        """As truth; empty for a perfect detector."""
        if not (self.offset_ns.any() or self.lean_m.any() or np.any(self.efficiency != 1)):
            return {}
        return {
            "pmt_id": detector.pmt_id,
            "string_offset_ns": self.string_offset_ns,
            "module_offset_ns": self.module_offset_ns,
            "lean_x_m": self.lean_m[:, 0],
            "lean_y_m": self.lean_m[:, 1],
            "efficiency": self.efficiency,
        }
