"""How many muons a track stands for.

The learner is told of the lines that its fit resolves, its width and its brightness. The count
includes muons that stop, or pass too far off, to be seen.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.evidence.prior import STEEPEST_BUNDLE
from nemo_reco.reconstruction.uncertainty import MOST_FEATURE_BRIGHTNESS
from nemo_reco.response.learner import Learner, outputs_of

N_MULTIPLICITY_FEATURES = 22


def may_be_bundle(best: Array) -> Array:
    return np.asarray((best["dir_z"] < STEEPEST_BUNDLE) & (best["shower_gev"] == 0))


def multiplicity_features(best: Array) -> Array:
    """NaN without a network. Their order and their scales are part of the model format."""
    widths = np.column_stack([best["is_bundle"], np.sqrt([best["early_ns"], best["late_ns"]]).T])
    bundle = best["bundle"]
    sizes = [bundle[name] for name in ("n_further_lines", "gain", "width_m")]
    of_lines = np.column_stack([bundle["probability"], *np.log1p(sizes)])
    log_brightness = np.log(best["brightness"].clip(1, MOST_FEATURE_BRIGHTNESS))[:, None]
    of_track = [
        best["dir_z"],
        np.log1p(best["n_hits"]) / 2,
        np.log1p(best["n_strings"]),
        np.log1p(np.clip(best["last_lit_m"] - best["first_lit_m"], 0, None) / 100),
        np.clip(best["log_ratio"] / best["n_hits"].clip(1), 0, 12) / 4,
        np.isfinite(best["last_m"]),
        np.log10(np.degrees(best["angular_error"])),
    ]
    columns = [widths, log_brightness, widths * log_brightness, of_lines, of_lines * log_brightness]
    return np.column_stack([*columns, *of_track])


def multiplicity(best: Array, learner: Learner) -> Array:
    counts, rows = np.ones(len(best)), may_be_bundle(best)
    features = multiplicity_features(best.compress(rows))
    counts[rows] = np.exp(outputs_of(learner, features)[:, 0].clip(0))
    return counts
