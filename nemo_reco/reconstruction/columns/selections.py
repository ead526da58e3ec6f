"""The recommended selections: of well reconstructed tracks, and of up-going neutrinos."""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.uncertainty import Rivals

MIN_QUALITY = 45.0
MIN_STRINGS = 2
MIN_TRACK_SCORE = 0.5
MIN_SHOWER_SCORE = 0.01  # the least `neutrino_score` of a selected shower
MAX_RIVAL_PROBABILITY = 0.1  # of all solutions that are far from the best:
RIVAL_ANGLE_DEG = 5.0  # by more than this,
_RIVAL_LARGEST_ERRORS = 3  # and by more than so many of the `largest_error`
_LARGE_DETECTOR_M = 800.0
"""The diagonal below which the `largest_error` grows in inverse proportion."""
_MOST_ERROR_DEG = 4.0
_CANDIDATE_QUALITY = 60.0  # the least of a neutrino candidate
_MOST_DOWN_GOING = 1e-3  # the largest probability that it comes from above


def largest_error(diagonal_m: float) -> float:
    """1° in a large detector. A small one has shorter tracks, and may have up to 4°."""
    return math.radians(min(max(_LARGE_DETECTOR_M / max(diagonal_m, 1.0), 1.0), _MOST_ERROR_DEG))


def is_selected(
    best: Array, angular_error: Array, rivals: Rivals, largest: float = math.radians(1)
) -> Array:
    far = max(math.radians(RIVAL_ANGLE_DEG), _RIVAL_LARGEST_ERRORS * largest)
    doubt = (rivals.probability * (rivals.angle > far)).sum(axis=1)
    is_real = (best["log_ratio"] > MIN_QUALITY) & (best["n_strings"] >= MIN_STRINGS)
    return np.asarray(is_real & (angular_error < largest) & (doubt < MAX_RIVAL_PROBABILITY))


def is_neutrino_candidate(columns: dict[str, Array]) -> Array:
    """``down_going`` is the weight of the hypotheses that come from above."""
    is_sound = columns["selected"] & (columns["quality"] > _CANDIDATE_QUALITY)
    is_up = columns["dir_z"] > columns["angular_error_90"]
    return np.asarray(is_sound & is_up & (columns["down_going"] < _MOST_DOWN_GOING))
