"""Tell different detectors apart, while one detector may sway and lose PMTs from run to run."""

import hashlib

import numpy as np

from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.statement import Parts, parts_of

_LEAST_KNOWN_SHARE = 0.5
"""Of a detector's PMTs. With fewer, only its sensor is compared."""
_TOLERANCE = 0.02
"""On the number and the spread of the PMTs."""
_TOLERANCE_IF_INCOMPLETE = 0.3


class Outline(Parts):
    """What a result keeps of its detector."""

    sensor: str
    n_pmts: int
    n_strings: int
    is_complete: bool
    known_share: float
    spread_m: list[float]
    """The standard deviation of the PMTs' places, along each axis."""
    name: str = ""
    digest: str | None = None
    """Of the PMTs' places and directions. Only a simulated detector, which cannot sway, has one."""

    def is_like(self, other: "Outline") -> bool:
        if self._optics() != other._optics() or self.sensor != other.sensor:
            return False
        if self.digest and other.digest:
            return self.digest == other.digest
        if min(self.known_share, other.known_share) < _LEAST_KNOWN_SHARE:
            return True
        are_complete = self.is_complete and other.is_complete
        tolerance = _TOLERANCE if are_complete else _TOLERANCE_IF_INCOMPLETE
        sizes = [outline.n_pmts / outline.known_share for outline in (self, other)]
        return bool(
            np.isclose(sizes[0], sizes[1], rtol=tolerance)
            and np.allclose(self.spread_m, other.spread_m, rtol=tolerance, atol=1.0)
        )

    def _optics(self) -> list[object]:
        return [part and part.values() for part in (self.module, self.water)]


def outline_of(detector: Detector, is_simulated: bool) -> Outline:
    places = (
        np.hstack([detector.position, detector.direction]) if len(detector) else np.zeros((1, 6))
    )
    outline = Outline(
        sensor=detector.sensor,
        n_pmts=len(detector),
        n_strings=len(np.unique(detector.string_id)),
        is_complete=detector.is_complete,
        known_share=detector.known_share,
        spread_m=places[:, :3].std(axis=0).round(3).tolist(),
        **parts_of(detector),
    )
    if detector.name:
        outline = outline.changed(name=detector.name)
    if is_simulated:
        rounded = places.round(2) + 0.0  # -0.0 has other bytes
        digest = hashlib.sha256(rounded[np.lexsort(rounded.T)].tobytes())
        outline = outline.changed(digest=digest.hexdigest()[:16])
    return outline
