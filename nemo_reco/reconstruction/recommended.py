"""The recommended selection of well reconstructed tracks."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.starts import Verdicts

MIN_QUALITY = 45.0
MIN_STRINGS = 2
MAX_ANGULAR_ERROR_DEG = 1.0
MAX_RIVAL_PROBABILITY = 0.1
RIVAL_ANGLE_DEG = 5.0


def is_selected(found: Verdicts, angular_error: Array, angles: Array, weights: Array) -> Array:
    """`angles` and `weights` describe each event's hypotheses, as seen from its best."""
    doubt = (weights * (angles > np.radians(RIVAL_ANGLE_DEG))).sum(axis=1)
    is_real = (found.log_ratio > MIN_QUALITY) & (found.n_strings >= MIN_STRINGS)
    is_sharp = angular_error < np.radians(MAX_ANGULAR_ERROR_DEG)
    return np.asarray(is_real & is_sharp & (doubt < MAX_RIVAL_PROBABILITY))
