"""The recommended selection of well reconstructed tracks."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.track.likelihood_ratio import TrackQualities
from nemo_reco.reconstruction.track.uncertainty import Rivals

MIN_QUALITY = 45.0
MIN_STRINGS = 2
MAX_ANGULAR_ERROR_DEG = 1.0
MAX_RIVAL_PROBABILITY = 0.1
RIVAL_ANGLE_DEG = 5.0


def is_selected(quality: TrackQualities, angular_error: Array, rivals: Rivals) -> Array:
    doubt = (rivals.probability * (rivals.angle > np.radians(RIVAL_ANGLE_DEG))).sum(axis=1)
    is_real = (quality.log_ratio > MIN_QUALITY) & (quality.n_strings >= MIN_STRINGS)
    is_sharp = angular_error < np.radians(MAX_ANGULAR_ERROR_DEG)
    return np.asarray(is_real & is_sharp & (doubt < MAX_RIVAL_PROBABILITY))
