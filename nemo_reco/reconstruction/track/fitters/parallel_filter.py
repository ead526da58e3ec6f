"""The filters of De Rosa and Petukhov: `gsf-paper`, and with one Gaussian `ekf` and `kfs`; and
Frühwirth's `robust` filter, which has two Gaussians and merges their children at once.

They are one kernel: extended Kalman filters in parallel, every state component giving one child
for each Gaussian of the hit's mixture. Each hit takes the paper's steps, prediction, weights,
update and reduction; see `equations`.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import unsigned
from nemo_reco._support.symmetric5 import (
    ZERO_VECTOR,
    load_vector,
    store,
)
from nemo_reco.reconstruction.settings import REDUCTIONS, ReconstructionSettings
from nemo_reco.reconstruction.track.fitters.equations import (
    Component,
    Prediction,
    child_weight,
    merge,
    predict,
    update,
)
from nemo_reco.reconstruction.track.fitters.reduction import (
    WIDTH,
    keep_heaviest,
    load_component,
    reduce_by_clustering,
    resample,
    store_component,
)
from nemo_reco.reconstruction.track.measurements import Measurements, residual_and_gradient
from nemo_reco.reconstruction.track.problem import Fits, Problem, hits_of, prior_covariance
from nemo_reco.response.model import ResponseModel

_ROBUST_GATE_SIGMA = 3.0
_GOLDEN_RATIO = 0.6180339887498949
"""Its multiples stand in for random numbers, so that runs repeat exactly."""
_INNOVATION, _VARIANCE, _CROSS_COVARIANCE, _PREDICTION_WIDTH = 0, 1, 2, 7
"""A `Prediction` as a row of numbers."""
_HEAVIEST, _CLUSTERING, _RESAMPLING = range(len(REDUCTIONS))
_CLEARANCE = 64
"""Doubles kept free around the weights. Were the noise's small arrays any nearer in memory, their
loop would not be vectorised, and would round differently."""


class Noise(NamedTuple):
    """Measurement noise: a mixture for each class of hit, or one row for all."""

    weight: Array
    mean: Array
    variance: Array


class Rules(NamedTuple):
    components: int
    reduction: int
    gate_sigma: float


class _Buffers(NamedTuple):
    parents: Array
    children: Array
    predictions: Array
    weights: Array
    kept: Array


def fit_ekf(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    return _fit_one_gaussian(problem, model, settings, 0.0)


def fit_kfs(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    return _fit_one_gaussian(problem, model, settings, settings.kalman.shift_ns)


def fit_gsf_paper(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    own, (weight, mean, sigma) = settings.gsf_paper, model.overall
    rules = Rules(own.components, REDUCTIONS.index(own.reduction), settings.kalman.gate_sigma)
    noise = Noise(weight[None], mean[None], sigma[None] ** 2)
    return run_filter(_narrowed(problem, settings), noise, rules)


def fit_robust(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    """Each class's peak is the core; the model's timing gives the tail's share and width."""
    tables, timing = problem.mixtures, model.timing
    variance = np.outer(tables.width_ns, [1.0, timing.outlier_ratio]) ** 2
    weight = np.tile([1 - timing.outlier_share, timing.outlier_share], (len(variance), 1))
    noise = Noise(weight, np.outer(tables.peak_ns, [1.0, 1.0]), variance)
    return run_filter(
        _narrowed(problem, settings), noise, Rules(1, _CLUSTERING, _ROBUST_GATE_SIGMA)
    )


def _fit_one_gaussian(
    problem: Problem, model: ResponseModel, settings: ReconstructionSettings, shift_ns: float
) -> Fits:
    """Each class's variance is the second moment of its peak about the assumed mean."""
    tables = problem.mixtures
    variance = (tables.width_ns**2 + (tables.peak_ns - shift_ns) ** 2)[:, None]
    noise = Noise(np.ones_like(variance), np.full_like(variance, shift_ns), variance)
    rules = Rules(1, _HEAVIEST, settings.kalman.gate_sigma)
    return run_filter(_narrowed(problem, settings), noise, rules)


def _narrowed(problem: Problem, settings: ReconstructionSettings) -> Problem:
    """From the wide start that `gsf` takes, a gate would let the first stray hit through."""
    return problem._replace(prior_inflation=float(settings.prior_inflation))


def run_filter(problem: Problem, noise: Noise, rules: Rules) -> Fits:
    fits, most = Fits.blank(problem), rules.components * noise.weight.shape[1]
    buffers = _Buffers(
        parents=np.empty((most, WIDTH)),
        children=np.empty((most, WIDTH)),
        predictions=np.empty((rules.components, _PREDICTION_WIDTH)),
        weights=np.empty(most + 2 * _CLEARANCE)[_CLEARANCE:-_CLEARANCE],
        kept=np.empty(most, np.int64),
    )
    _filter_all(problem, Noise(*map(np.ascontiguousarray, noise)), rules, buffers, fits)
    return fits


@lean_kernel
def _filter_all(
    problem: Problem, noise: Noise, rules: Rules, buffers: _Buffers, fits: Fits
) -> None:
    for row in range(len(fits.state)):
        chosen, (parents, children, predictions, all_weights, kept) = hits_of(problem, row), buffers
        store_component(parents[0], Component(1.0, ZERO_VECTOR, prior_covariance(problem, row)))
        count = 1
        for hit in range(len(chosen.hit_class)):
            hit_class = min(chosen.hit_class[hit], len(noise.weight) - 1)
            weights = all_weights[: count * noise.weight.shape[1]]
            _predict(parents[:count], chosen.measurements, hit, problem.kappa, predictions)
            chi_squared = _weigh(parents[:count], predictions, noise, hit_class, weights)
            if chi_squared <= rules.gate_sigma**2:
                count = _reduce_by_weight(weights, rules, hit, kept)
                _update(parents, predictions, noise, hit_class, weights, kept[:count], children)
                count = reduce_by_clustering(children[:count], rules.components, kept)
                parents, children = children, parents
        mixture = load_component(parents[0])
        for component in range(1, count):
            mixture = merge(mixture, load_component(parents[component]))
        store(fits.state[row], 0, mixture.state)
        store(fits.covariance[row], 0, mixture.covariance)


@inline
def _predict(
    parents: Array, hits: Measurements, hit: int, kappa: float, predictions: Array
) -> None:
    """Each component linearises h at its own state."""
    for j in range(len(parents)):
        _, state, covariance = load_component(parents[j])
        innovation, gradient = residual_and_gradient(hits, hit, state, kappa)
        prediction, row = predict(covariance, innovation, gradient), predictions[j]
        row[_INNOVATION], row[_VARIANCE] = prediction.innovation, prediction.variance
        store(row, _CROSS_COVARIANCE, prediction.cross_covariance)


@inline
def _weigh(
    parents: Array, predictions: Array, noise: Noise, hit_class: int, weights: Array
) -> float:
    """Fill in the children's weights qⁱʲ, and return the hit's χ² averaged with them."""
    size, total, chi_squared = noise.weight.shape[1], 0.0, 0.0
    for j in range(len(parents)):
        prediction, parent_weight = (
            _load_prediction(predictions[j]),
            load_component(parents[j]).weight,
        )
        for i in range(size):
            mean, variance = noise.mean[hit_class, i], noise.variance[hit_class, i]
            prior_weight = parent_weight * noise.weight[hit_class, i]
            weight = child_weight(prediction, prior_weight, mean, variance).density
            own = (prediction.innovation - mean) ** 2 / (prediction.variance + variance)
            weights[unsigned(j * size + i)] = weight
            total, chi_squared = total + weight, chi_squared + weight * own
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
    return keep_heaviest(weights, rules.components, kept)


@inline
def _update(
    parents: Array,
    predictions: Array,
    noise: Noise,
    hit_class: int,
    weights: Array,
    kept: Array,
    children: Array,
) -> None:
    """xⁱʲ and Cⁱʲ of the children that stay."""
    for row in range(len(kept)):
        j, i = divmod(kept[row], noise.weight.shape[1])
        parent, prediction = load_component(parents[j]), _load_prediction(predictions[j])
        precision = 1.0 / (prediction.variance + noise.variance[hit_class, i])
        score = (prediction.innovation - noise.mean[hit_class, i]) * precision
        child = update(parent, prediction, weights[kept[row]], score, -precision)
        store_component(children[row], child)


@inline
def _load_prediction(row: Array) -> Prediction:
    return Prediction(row[_INNOVATION], row[_VARIANCE], load_vector(row, _CROSS_COVARIANCE))
