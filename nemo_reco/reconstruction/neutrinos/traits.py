"""What kind of telescope this is, and so how far the learners can be trusted in it."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import means_by
from nemo_reco.reconstruction.hits.detector_tables import DetectorTables, Module
from nemo_reco.response.classes import LIGHT_DISTANCES_M
from nemo_reco.response.learner import Learners
from nemo_reco.response.model import ResponseModel
from nemo_reco.telescope.site import USUAL_DEPTH_M, Site

_FARTHEST_M = 1000.0  # stands for the spacing of a single string
_ALIKE = 0.3  # telescopes whose traits are so close count as the same
_CAUTION = 1.5  # beyond that, the threshold rises by this for each unit of their distance


class Spacing(NamedTuple):
    """Of the working PMTs."""

    strings_m: float
    modules_m: float
    n_strings: int
    pmts_per_module: float

    @classmethod
    def of(cls, tables: DetectorTables) -> "Spacing":
        string = np.unique(tables.module_string, return_inverse=True)[1]
        if not len(string):
            return cls(1.0, 1.0, 1, 1.0)
        modules = tables.modules[: Module.STRING, : len(string)].T.astype(float)
        x, y, z = means_by(string, modules).T
        apart_m = np.hypot(x - x[:, None], y - y[:, None]) + _FARTHEST_M * np.eye(len(x))
        # n modules in steps of d have heights with a standard deviation of nearly n·d/√12.
        step_m = np.sqrt(12) * np.std(modules[:, 2] - z[string]) * len(z) / len(string)
        strings_m = max(np.median(apart_m.min(axis=1)), 1.0)
        return cls(strings_m, max(step_m, 1.0), len(z), tables.first_slots[-1] / len(string))


class Traits(NamedTuple):
    """Each is 0 in ARCA, and on a scale where 1 is a lot. A model file holds them in this order."""

    string_spacing: float
    module_spacing: float
    n_strings: float
    module_size: float
    near_light: float
    far_light: float
    depth: float

    @classmethod
    def of(cls, spacing: Spacing, model: ResponseModel, site: Site | None) -> "Traits":
        of_module = spacing.pmts_per_module * np.exp(model.log_light).mean(axis=1)
        near_pe, far_pe = np.interp([20, 100], LIGHT_DISTANCES_M, of_module)
        return cls(
            string_spacing=np.log(spacing.strings_m / 95) / 0.7,
            module_spacing=np.log(spacing.modules_m / 36),
            n_strings=np.log(spacing.n_strings / 115) / 1.5,
            module_size=np.log(spacing.pmts_per_module / 31) / 2,
            near_light=np.log(near_pe / 1.5),
            far_light=np.log(far_pe / 0.03) / 1.5,
            depth=(((site and site.depth_m) or USUAL_DEPTH_M) - 3450) / 1000,
        )

    def is_like(self, other: "Traits") -> bool:
        return bool(np.linalg.norm(np.subtract(self, other)) < _ALIKE)

    def threshold(self, learners: Learners) -> float:
        """That of the most similar telescope; and the less similar it is, the higher."""
        gaps = learners.telescopes - self
        gaps[:, -1] = gaps[:, -1].clip(0)  # a deeper one only has fewer muons
        distances = (np.linalg.norm(gaps, axis=1) - _ALIKE).clip(0)
        return float((learners.thresholds + _CAUTION * distances)[distances.argmin()])
