"""The detector's width and height. A muon is a ruler, since it moves at the speed of light; and a
detector that is taken to be 0.5% too tall turns its tracks by twice their error."""

import numpy as np

from nemo_reco._support.arrays import Columns
from nemo_reco.conditions.geometry import LEAST_TRACKS
from nemo_reco.conditions.links import RESPONSE

_TOLERATED = 1e-3  # other programs' light passes for up to this much
_SIGMAS = 3.5  # beyond that, before it is corrected


def oversize(tracks: Columns) -> tuple[float, float]:
    """The shares by which it is wider and taller than stated; zero unless one of them is clear.
    Their errors come from the tracks' own scatter."""
    if len(tracks["moment"]) < 2 * LEAST_TRACKS:
        return 0.0, 0.0
    information = RESPONSE * tracks["information"]
    weighted = tracks["score"] + np.einsum("tij,tj->ti", information, tracks["applied"])
    inverse = np.linalg.pinv(information.sum(axis=0))
    shares = inverse @ weighted.sum(axis=0)
    errors = np.linalg.norm((weighted - information @ shares) @ inverse, axis=0)
    width, height = shares * np.any(abs(shares) > _TOLERATED + _SIGMAS * errors)
    return round(float(width), 5) + 0.0, round(float(height), 5) + 0.0
