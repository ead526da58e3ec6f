"""How many muons a track stands for. Its logarithm is linear in a few features.

A bundle is brighter than its smooth light would suggest of one muon, and it is wide: pulses come
earlier than any one line allows. The count includes muons that pass too far off to be seen.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.evidence.prior import STEEPEST_BUNDLE

_LEAST_BUNDLES = 100


def may_be_bundle(best: Array) -> Array:
    return np.asarray((best["dir_z"] < STEEPEST_BUNDLE) & (best["shower_gev"] == 0))


def multiplicity_features(best: Array) -> Array:
    """NaN without a network. A model file holds the coefficients in this order."""
    early, late = np.sqrt(best["early_ns"]), np.sqrt(best["late_ns"])
    alone = np.column_stack([np.ones(len(early)), best["is_bundle"], early, late])
    return np.hstack([alone, alone * np.log(best["brightness"].clip(1, 3e4))[:, None]])


def multiplicity(best: Array, coefficients: Array | None) -> Array:
    log_count = multiplicity_features(best) * (np.nan if coefficients is None else coefficients)
    return np.where(may_be_bundle(best), np.exp(log_count.sum(axis=1).clip(0)), 1.0)


def fit_multiplicity(features: Array, n_muons: Array, base: Array | None) -> Array | None:
    """Least squares; with too few bundles the base's coefficients stay."""
    rows = np.isfinite(features).all(axis=1) & (n_muons >= 1)
    if np.sum(n_muons[rows] > 1) < _LEAST_BUNDLES:
        return base
    return np.linalg.lstsq(features[rows], np.log(n_muons[rows]))[0]
