"""General estimation: mixtures, filters, smoothers, robust fits and histogram smoothing.

Nothing here knows about neutrinos. SciPy and scikit-learn are imported inside the functions that
use them, which keeps the package cheap to import.
"""

from nemo_reco.estimation.broken_line import BrokenLineFit, fit_broken_line
from nemo_reco.estimation.curves import PolynomialFit, fit_orthogonal_polynomial, fit_spline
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
from nemo_reco.estimation.medians import repeated_median, running_median
from nemo_reco.estimation.mixture import Density, Gaussian, Mixture
from nemo_reco.estimation.mixture_fit import bethe_heitler_mixture, fit_mixture
from nemo_reco.estimation.noise_model import OutlierModel, outlier_model_from_chi2, sigma_from_mode
from nemo_reco.estimation.reduction import keep_heaviest, merge_closest, resample
from nemo_reco.estimation.smoothers import (
    backward_filter,
    bayesian_smoother,
    kitagawa_smoother,
    linear_smoother,
    weighted_mean_smoother,
)
from nemo_reco.estimation.splft import smooth_histogram
from nemo_reco.estimation.transforms import (
    stabilise_binomial,
    stabilise_calorimeter,
    stabilise_poisson,
    unstabilise_poisson,
)
from nemo_reco.estimation.trimmed_fit import TrimmedFit, fit_trimmed

__all__ = [
    "BrokenLineFit",
    "Density",
    "FilterResult",
    "Gaussian",
    "Mixture",
    "OutlierModel",
    "PolynomialFit",
    "RobustResult",
    "Step",
    "TrimmedFit",
    "Update",
    "backward_filter",
    "bayesian_smoother",
    "bethe_heitler_mixture",
    "fit_broken_line",
    "fit_mixture",
    "fit_orthogonal_polynomial",
    "fit_spline",
    "fit_trimmed",
    "gaussian_sum_filter",
    "information_filter",
    "kalman_filter",
    "keep_heaviest",
    "kitagawa_smoother",
    "linear_smoother",
    "merge_closest",
    "outlier_model_from_chi2",
    "predict",
    "repeated_median",
    "resample",
    "robust_filter",
    "running_median",
    "sigma_from_mode",
    "smooth_histogram",
    "stabilise_binomial",
    "stabilise_calorimeter",
    "stabilise_poisson",
    "unstabilise_poisson",
    "update",
    "weighted_mean_smoother",
]
