"""The tracks that can be a neutrino's, from below or from above."""

import numpy as np

from nemo_reco._support.arrays import Array

_LEAST_GEV_FROM_ABOVE = 1e5
_SURFACE_GEV = 1e8
"""Air showers make muons of this energy far less often than once a year."""
_DEPTH_IN_LOSS_LENGTHS = 1.0
"""A fast muon keeps 1/e of its energy over 2.5 km of water, the depth of the shallower sites."""
_DAZZLING_HITS = 1000
"""With so many hits the dark PMTs hardly matter."""
_GEV_PER_BRIGHTNESS = 100.0
"""A fifth of the usual factor."""


def alert_energy_gev(tracks: Array) -> Array:
    """The track's own; or, where the detector file is missing, the least that a very bright one
    can have."""
    least = np.where(tracks["n_hits_used"] >= _DAZZLING_HITS, tracks["brightness"], np.nan)
    return np.where(np.isnan(tracks["energy"]), _GEV_PER_BRIGHTNESS * least, tracks["energy"])


def is_eligible(tracks: Array) -> Array:
    return np.asarray(tracks["neutrino_candidate"] | is_too_energetic(tracks))


def is_too_energetic(tracks: Array) -> Array:
    """A selected track that cannot have come through the sea."""
    steepest = np.cos((tracks["zenith"] - np.nan_to_num(tracks["angular_error_90"])).clip(0))
    kept_share = np.exp(-_DEPTH_IN_LOSS_LENGTHS / steepest.clip(1e-2))
    least_gev = np.maximum(_SURFACE_GEV * kept_share, _LEAST_GEV_FROM_ABOVE)
    return np.asarray(tracks["selected"] & (alert_energy_gev(tracks) > least_gev))
