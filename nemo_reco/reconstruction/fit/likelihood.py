"""The maximum-likelihood baseline, after the ANTARES chain (Heijboer's AAFit).

Nine starts, the search's own and tilted and shifted copies of it, each go through the M-estimator
and then maximise the likelihood of the residuals, background included, by Newton's method with
analytic derivatives. From the best, the strings' offsets are fitted too. The hits and their
densities are those that `gsf` gets, and no filter has a part in its starts.
"""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.kernels.references import by_reference
from nemo_reco.kernels.symmetric6 import ZEROS, load6, store
from nemo_reco.reconstruction.fit.climb import NO_OFFSETS, Plan, climb, store_covariances
from nemo_reco.reconstruction.fit.equations import Fits
from nemo_reco.reconstruction.fit.weights import Densities, forget, mixtures_with
from nemo_reco.reconstruction.measurements.table import Problem, task_of
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.smooth import smooth_table
from nemo_reco.settings.reconstruction import ReconstructionSettings, offset_variances

_START_STEPS = 12  # of the M-estimator that brings in a tilted or shifted start
_START_ANNEALING_NS = 150.0  # its first annealing σ


def fit(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    options, fits = settings.likelihood, Fits.blank(len(problem.setups))
    tilt, shift = math.sin(math.radians(options.start_angle_deg)), options.start_shift_m
    along_x, along_y, _, towards_x, towards_y, _ = np.diag([shift, shift, 0, tilt, tilt, 0])
    moves = np.array([towards_x, along_x, towards_y, along_y])
    starts = np.concatenate([np.zeros((1, 6)), moves, -moves])[: options.starts]
    of_module, of_string = offset_variances(settings.calibration_error)
    densities = mixtures_with(of_module)
    if options.density == "smooth":
        densities = densities._replace(smooth=smooth_table(model))
    _fit_all(problem, starts, densities, Plan(options.iterations, 0.0, of_string, False), fits)
    return fits


@lean_kernel
def _fit_all(problem: Problem, starts: Array, densities: Densities, plan: Plan, fits: Fits) -> None:
    robust = by_reference(Densities(True, densities.smooth, densities.added_variance))
    densities = by_reference(densities)
    for row in range(len(problem.setups)):
        task, best, most = task_of(problem, row), ZEROS, -math.inf
        forget(task)
        for index in range(len(starts)):
            annealing = Plan(
                _START_STEPS if index > 0 else 0, _START_ANNEALING_NS, NO_OFFSETS, False
            )
            state, _ = climb(task, load6(starts[index], 0), robust, annealing)
            state, log_ratio = climb(
                task, state, densities, Plan(plan.steps, 0.0, NO_OFFSETS, False)
            )
            if log_ratio > most:
                best, most = state, log_ratio
        store(fits.state[row], 0, climb(task, best, densities, plan)[0])
        store_covariances(task, densities, plan, fits, row)
