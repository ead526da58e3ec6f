"""The filters of De Rosa and Petukhov: `gsf-paper`, and with one Gaussian `ekf` and `kfs`; and
Frühwirth's `robust` filter, which has two Gaussians and merges their children at once.

They are one kernel: extended Kalman filters in parallel, every state component giving one child
for each Gaussian of the hit's mixture. Each hit takes the paper's steps, prediction, weights,
update and reduction; see `equations`.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline, lean_kernel
from nemo_reco.kernels.numerics import rank_largest
from nemo_reco.kernels.quantities import quantities
from nemo_reco.kernels.symmetric6 import inverse, load6, load_matrix, store
from nemo_reco.kernels.vectors import scaled, vector_at
from nemo_reco.reconstruction.fit.equations import (
    Fits,
    Packed,
    Prediction,
    child_weight,
    first_component,
    load_component,
    merge_all,
    predict,
    store_component,
    update,
)
from nemo_reco.reconstruction.fit.reduction import Clustered, reduce_by_clustering, resample
from nemo_reco.reconstruction.measurements.table import Measured, Problem, mixture
from nemo_reco.reconstruction.sources import arrival_and_gradient
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.tables import LINE, Pdf
from nemo_reco.settings.reconstruction import REDUCTIONS, ReconstructionSettings

_ROBUST_GATE_SIGMA = 3.0
_GOLDEN_RATIO = 0.6180339887498949
"""Its multiples stand in for random numbers, so that runs repeat exactly."""
_HEAVIEST, _CLUSTERING, _RESAMPLING = range(len(REDUCTIONS))
_PREDICTION = np.dtype([("innovation", "f8"), ("variance", "f8"), ("cross_covariance", "f8", 6)])


@quantities
class _Gaussian:
    """One of the measurement noise."""

    WEIGHT = 0
    MEAN = 1
    VARIANCE = 2


class Rules(NamedTuple):
    components: int
    reduction: int
    gate_sigma: float
    prior_inflation: float


class _Space(NamedTuple):
    parents: Array
    children: Array
    predictions: Array
    weights: Array
    kept: Array
    by_weight: Array


def fit_ekf(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    return _fit_one_gaussian(problem, settings, 0.0)


def fit_kfs(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    return _fit_one_gaussian(problem, settings, settings.kalman.shift_ns)


def fit_gsf_paper(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    options, (weight, mean, sigma) = settings.gsf_paper, model.overall
    reduction = REDUCTIONS.index(options.reduction)
    rules = Rules(
        options.components, reduction, settings.kalman.gate_sigma, settings.prior_inflation
    )
    return run_filter(problem, weight, mean, sigma**2, rules)


def fit_robust(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    """Each hit's peak is the core; the model's timing gives the tail's share and width."""
    (peak_ns, width_ns), (_, _, share, ratio) = _peaks(problem), model.timing
    rules = Rules(1, _CLUSTERING, _ROBUST_GATE_SIGMA, settings.prior_inflation)
    return run_filter(
        problem, np.array([1 - share, share]), peak_ns, (width_ns * [1, ratio]) ** 2, rules
    )


def _fit_one_gaussian(problem: Problem, settings: ReconstructionSettings, shift_ns: float) -> Fits:
    """Each hit's variance is the second moment of its peak about the assumed mean."""
    peak_ns, width_ns = _peaks(problem)
    rules = Rules(1, _HEAVIEST, settings.kalman.gate_sigma, settings.prior_inflation)
    return run_filter(problem, 1.0, shift_ns, width_ns**2 + (peak_ns - shift_ns) ** 2, rules)


def _peaks(problem: Problem) -> Array:
    return problem.measurements[
        [mixture(LINE, Pdf.PEAK), mixture(LINE, Pdf.WIDTH)], :, None
    ].astype(float)


def run_filter(
    problem: Problem, weight: Array | float, mean: Array | float, variance: Array, rules: Rules
) -> Fits:
    """The measurement noise is a mixture: one for all, or one for each of the problem's rows."""
    noise = np.stack(np.broadcast_arrays(weight, mean, np.atleast_2d(variance)), axis=-1)
    fits, most = Fits.blank(len(problem.setups)), rules.components * noise.shape[1]
    space = _Space(
        np.empty((most, Clustered.N_QUANTITIES)),
        np.empty((most, Clustered.N_QUANTITIES)),
        np.empty(rules.components, (np.record, _PREDICTION)),
        np.empty(most),
        np.empty(most, np.int64),
        np.empty(most, np.int64),
    )
    _filter_all(problem, noise, rules, space, fits)
    fits.perfect[:] = fits.covariance
    return fits


@lean_kernel
def _filter_all(problem: Problem, noise: Array, rules: Rules, space: _Space, fits: Fits) -> None:
    for row in range(len(problem.setups)):
        setup = problem.setups[row]
        parents, children, predictions, all_weights, kept, by_weight = space
        expected, count = inverse(load_matrix(setup.expected, 0)), 1
        store_component(parents[0], first_component(setup, rules.prior_inflation, expected))
        for hit in range(setup.count):
            gaussians = noise[min(setup.first + hit, len(noise) - 1)]
            weights = all_weights[: count * len(gaussians)]
            _predict(parents[:count], problem, setup.first + hit, predictions)
            if _weigh(parents[:count], predictions, gaussians, weights) <= rules.gate_sigma**2:
                count = _reduce_by_weight(weights, rules, hit, kept)
                _update(parents, predictions, gaussians, weights, kept[:count], children)
                count = reduce_by_clustering(children[:count], rules.components, by_weight)
                parents, children = children, parents
        _, state, covariance = merge_all(parents[:count])
        store(fits.state[row], 0, state)
        store(fits.covariance[row], 0, covariance)


@inline
def _predict(parents: Array, problem: Problem, hit: int, predictions: Array) -> None:
    """Each component linearises h at its own state."""
    place = scaled(vector_at(problem.measurements, Measured.X, hit), 1.0)
    for j in range(len(parents)):
        _, state, covariance = load_component(parents[j])
        arrival_ns, gradient = arrival_and_gradient(LINE, state, 0.0, place, problem.optics)
        stored, innovation = predictions[j], problem.measurements[Measured.TIME, hit] - arrival_ns
        stored.innovation, stored.variance, cross_covariance = predict(
            covariance, innovation, gradient
        )
        store(stored.cross_covariance, 0, cross_covariance)


@inline
def _weigh(parents: Array, predictions: Array, gaussians: Array, weights: Array) -> float:
    """Fill in the children's weights qⁱʲ, and return the hit's χ² averaged with them."""
    total, chi_squared = 0.0, 0.0
    for child in range(len(weights)):
        j, i = divmod(child, len(gaussians))
        prediction = _prediction(predictions, j)
        mean = gaussians[i, _Gaussian.MEAN]
        variance = gaussians[i, _Gaussian.VARIANCE]
        weight = child_weight(
            prediction, parents[j, Packed.WEIGHT] * gaussians[i, _Gaussian.WEIGHT], mean, variance
        ).density
        of_child = (prediction.innovation - mean) ** 2 / (prediction.variance + variance)
        weights[child], total, chi_squared = weight, total + weight, chi_squared + weight * of_child
    for child in range(len(weights)):
        weights[child] /= total
    return chi_squared / total


@compiled
def _reduce_by_weight(weights: Array, rules: Rules, hit: int, kept: Array) -> int:
    """List the children that stay. These reductions need only weights, so they come before the
    update and spare it the others."""
    if len(weights) <= rules.components or rules.reduction == _CLUSTERING:
        for child in range(len(weights)):
            kept[child] = child
        return len(weights)
    if rules.reduction == _RESAMPLING:
        return resample(weights, rules.components, (hit + 1) * _GOLDEN_RATIO % 1.0, kept)
    return rank_largest(weights, kept[: rules.components])  # Frühwirth's algorithm D


@inline
def _update(
    parents: Array,
    predictions: Array,
    gaussians: Array,
    weights: Array,
    kept: Array,
    children: Array,
) -> None:
    """xⁱʲ and Cⁱʲ of the children that stay."""
    for row in range(len(kept)):
        j, i = divmod(kept[row], len(gaussians))
        parent, prediction = load_component(parents[j]), _prediction(predictions, j)
        precision = 1.0 / (prediction.variance + gaussians[i, _Gaussian.VARIANCE])
        score = (prediction.innovation - gaussians[i, _Gaussian.MEAN]) * precision
        child = update(parent, prediction, weights[kept[row]], score, -precision)
        store_component(children[row], child)


@inline
def _prediction(predictions: Array, j: int) -> Prediction:
    stored = predictions[j]
    return Prediction(stored.innovation, stored.variance, load6(stored.cross_covariance, 0))
