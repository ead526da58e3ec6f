"""How many muons a track stands for. Its logarithm is linear in a few features.

A bundle is brighter than its smooth light would suggest of one muon, and it is wide: pulses come
earlier than any one line allows. The count includes muons that pass too far off to be seen.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.track.likelihood_ratio import STEEPEST_BUNDLE
from nemo_reco.reconstruction.track.solutions import Solutions

_LEAST_BUNDLES = 100


def may_be_bundle(best: Solutions) -> Array:
    return np.asarray((best.tracks.direction[:, 2] < STEEPEST_BUNDLE) & ~best.has_vertex)


def multiplicity_features(best: Solutions) -> Array:
    """NaN without a network. A model file holds the coefficients in this order."""
    early, late = np.sqrt(best.spread_ns.T)
    alone = np.column_stack([np.ones(len(early)), best.is_bundle, early, late])
    return np.hstack([alone, alone * np.log(best.brightness.clip(1, 3e4))[:, None]])


def multiplicity(best: Solutions, coefficients: Array | None) -> Array:
    log_count = multiplicity_features(best) * (np.nan if coefficients is None else coefficients)
    return np.where(may_be_bundle(best), np.exp(log_count.sum(axis=1).clip(0)), 1.0)


def fit_multiplicity(features: Array, n_muons: Array, base: Array | None) -> Array | None:
    """Least squares; with too few bundles the base's coefficients stay."""
    rows = np.isfinite(features).all(axis=1) & (n_muons >= 1)
    if np.sum(n_muons[rows] > 1) < _LEAST_BUNDLES:
        return base
    return np.linalg.lstsq(features[rows], np.log(n_muons[rows]))[0]
