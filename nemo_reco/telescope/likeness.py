"""Tell different detectors apart, while one detector may sway and lose PMTs from run to run."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.statement import parts_record

Outline = dict[str, Any]

_LEAST_KNOWN_SHARE = 0.5


def outline_of(detector: Detector, is_simulated: bool) -> Outline:
    """What a result file keeps of its detector. It can be written as JSON."""
    places = (
        np.hstack([detector.position, detector.direction]) if len(detector) else np.zeros((1, 6))
    )
    outline = {
        "sensor": detector.sensor,
        "n_pmts": len(detector),
        "n_strings": len(np.unique(detector.string_id)),
        "is_complete": detector.is_complete,
        "known_share": detector.known_share,
        "spread_m": places[:, :3].std(axis=0).round(3).tolist(),
        **parts_record(detector),
    }
    if detector.name:
        outline["name"] = detector.name
    if is_simulated:
        rounded = places.round(2) + 0.0
        outline["digest"] = hashlib.sha256(rounded[np.lexsort(rounded.T)].tobytes()).hexdigest()[
            :16
        ]
    return outline


def first_unlike(inputs: Iterable[dict[str, Any]]) -> tuple[str, str] | None:
    """The paths of two of a result's inputs that are of different detectors."""
    known = [source for source in inputs if source.get("detector", {}).get("n_pmts")]
    known.sort(key=lambda source: -source["detector"]["known_share"])
    for source in known[1:]:
        if not _are_alike(known[0]["detector"], source["detector"]):
            return known[0]["path"], source["path"]
    return None


def _are_alike(one: Outline, other: Outline) -> bool:
    if any(_values(one, part) != _values(other, part) for part in ("module", "water")):
        return False
    if "digest" in one and "digest" in other:
        return (one["sensor"], one["digest"]) == (other["sensor"], other["digest"])
    if min(one["known_share"], other["known_share"]) < _LEAST_KNOWN_SHARE:
        return bool(one["sensor"] == other["sensor"])  # too little of one is known
    tolerance = 0.02 if one["is_complete"] and other["is_complete"] else 0.3
    sizes = [outline["n_pmts"] / outline["known_share"] for outline in (one, other)]
    return bool(
        one["sensor"] == other["sensor"]
        and np.isclose(sizes[0], sizes[1], rtol=tolerance)
        and np.allclose(one["spread_m"], other["spread_m"], rtol=tolerance, atol=1.0)
    )


def _values(outline: Outline, part: str) -> dict[str, Any]:
    return {k: v for k, v in outline.get(part, {}).items() if k not in ("like", "assumed")}
