"""General estimation: mixtures, filters, smoothers, robust fits and histogram smoothing.

Nothing here knows about neutrinos. SciPy and scikit-learn are imported inside the functions that
use them, which keeps the package cheap to import.
"""

from nemo_reco.estimation.filters import (
    FilterResult,
    RobustResult,
    Step,
    gaussian_sum_filter,
    information_filter,
    kalman_filter,
    robust_filter,
)
from nemo_reco.estimation.kalman import Update, predict, update
from nemo_reco.estimation.mixture import Gaussian, Mixture
from nemo_reco.estimation.reduction import keep_heaviest, merge_closest, resample
from nemo_reco.estimation.smoothers import (
    backward_filter,
    bayesian_smoother,
    kitagawa_smoother,
    linear_smoother,
    weighted_mean_smoother,
)

__all__ = [
    "FilterResult",
    "Gaussian",
    "Mixture",
    "RobustResult",
    "Step",
    "Update",
    "backward_filter",
    "bayesian_smoother",
    "gaussian_sum_filter",
    "information_filter",
    "kalman_filter",
    "keep_heaviest",
    "kitagawa_smoother",
    "linear_smoother",
    "merge_closest",
    "predict",
    "resample",
    "robust_filter",
    "update",
    "weighted_mean_smoother",
]
