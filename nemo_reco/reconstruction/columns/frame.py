"""The detector about the kernels' origin, and where a hypothesis lies in it."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.hits.detector_tables import DetectorIndex
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.geometry import Detector, knows_dark_pmts
from nemo_reco.telescope.volume import Cylinder, Prism

_MOST_LIT_SHARE = 0.5
"""Of a detector known only from its hits; beyond it too few dark PMTs are known for an energy."""
_ALL_SEEN_SHARE = 0.99  # unless the other events have shown so many of its PMTs
_EDGE_M = 5.0
"""So far beyond the outermost modules still counts as among them."""
_START_GAIN = 2.0  # in Λ: a muon with a shower starts inside if one from outside is so much worse
_START_GAIN_ALONE = 8.0  # the same without a shower


class Frame(NamedTuple):
    origin: Array
    volume: Cylinder
    instrumented: Prism
    is_complete: bool
    knows_dark_pmts: bool
    n_pmts: int

    @classmethod
    def of(cls, detector: Detector, index: DetectorIndex) -> "Frame":
        volume = Cylinder.around(detector) if len(detector) else Cylinder(np.zeros(3), 0.0, 0.0)
        volume = volume._replace(centre=volume.centre - index.origin)
        modules = index.tables.modules[:3, : len(index.tables.module_string)].T
        prism, is_known = Prism.around(modules, _EDGE_M), knows_dark_pmts(detector)
        is_complete = detector.is_complete or detector.known_share > _ALL_SEEN_SHARE
        return cls(index.origin, volume, prism, is_complete, is_known, len(detector))

    def entry_m(self, tracks: Tracks) -> Array:
        """From each track's reference point to where it enters the PMTs' cylinder."""
        return self.volume.crossing(tracks.position, tracks.direction)[0]

    def tells_energy(self, n_hits: Array) -> Array:
        is_known = (n_hits <= _MOST_LIT_SHARE * self.n_pmts) & self.knows_dark_pmts
        return np.asarray(is_known | self.is_complete)

    def inward(self, batch: Batch, event: Array, tracks: Tracks) -> Tracks:
        """From the input's frame and clock."""
        return tracks.normalised().shifted(-self.origin, -batch.prepared.time_offset[event])

    def outward(self, batch: Batch, event: Array, tracks: Tracks) -> Tracks:
        return tracks.shifted(self.origin, batch.prepared.time_offset[event])

    def is_starting(self, tracks: Array) -> Array:
        needed = np.where(tracks["shower_gev"] > 0, _START_GAIN, _START_GAIN_ALONE)
        start = Tracks.of(tracks).advanced(lit_ends_m(tracks)[0]).position
        return np.asarray((tracks["start_gain"] > needed) & self.instrumented.holds(start))


def starts_at_vertex(tracks: Array) -> Array:
    return np.asarray((tracks["shower_gev"] > 0) & np.isfinite(tracks["first_m"]))


def lit_ends_m(tracks: Array) -> tuple[Array, Array]:
    """Of a line's sure hits, or NaN. With a point, where it starts and stops if it does."""
    has_point, vertex_m = tracks["shower_gev"] > 0, tracks["vertex_m"]
    ends = []
    for end, outermost in [("first", np.minimum), ("last", np.maximum)]:
        end_m, lit_m = tracks[f"{end}_m"], tracks[f"{end}_lit_m"]
        with_point = np.where(np.isfinite(end_m), end_m, outermost(lit_m, vertex_m))
        ends.append(np.where(has_point, with_point, np.where(np.isfinite(lit_m), lit_m, np.nan)))
    return ends[0], ends[1]
