"""How many muons a track stands for. Its logarithm is linear in a few features.

They tell of the lines that its fit resolves, its width and its brightness. The count includes muons
that stop, or pass too far off, to be seen.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.evidence.prior import STEEPEST_BUNDLE
from nemo_reco.reconstruction.uncertainty import MOST_FEATURE_BRIGHTNESS

_GROUP_SIZES = (2, 4, 8, 16)  # the numbers of muons at which groups begin
_GROUP_BRIGHTNESSES = (30.0, 300.0)
_GROUP_WEIGHT = 4.0  # the miss of a group's mean counts so many times that of each of its members


def may_be_bundle(best: Array) -> Array:
    return np.asarray((best["dir_z"] < STEEPEST_BUNDLE) & (best["shower_gev"] == 0))


def multiplicity_features(best: Array) -> Array:
    """NaN without a network. A model file holds the coefficients in this order."""
    early, late = np.sqrt(best["early_ns"]), np.sqrt(best["late_ns"])
    alone = np.column_stack([np.ones(len(early)), best["is_bundle"], early, late])
    bundle = best["bundle"]
    sizes = [bundle[name] for name in ("n_further_lines", "gain", "width_m")]
    of_lines = np.column_stack([bundle["probability"], *np.log1p(sizes)])
    log_brightness = np.log(best["brightness"].clip(1, MOST_FEATURE_BRIGHTNESS))[:, None]
    return np.hstack([alone, alone * log_brightness, of_lines, of_lines * log_brightness])


def multiplicity(best: Array, coefficients: Array | None) -> Array:
    log_count = multiplicity_features(best) * (np.nan if coefficients is None else coefficients)
    return np.where(may_be_bundle(best), np.exp(log_count.sum(axis=1).clip(0)), 1.0)


def fit_multiplicity(best: Array, n_muons: Array) -> Array:
    """Least squares alone would pull all counts towards the usual one. So the mean of each group,
    by size and brightness, has to fit too."""
    table = np.column_stack([multiplicity_features(best), np.log(n_muons)])
    brightness = np.digitize(best["brightness"], _GROUP_BRIGHTNESSES)
    group = np.digitize(n_muons, _GROUP_SIZES) * (len(_GROUP_BRIGHTNESSES) + 1) + brightness
    means = [table[group == number].mean(axis=0) for number in np.unique(group)]
    weights = _GROUP_WEIGHT * np.sqrt(np.unique(group, return_counts=True)[1])
    table = np.vstack([table, weights[:, None] * means])
    return np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
