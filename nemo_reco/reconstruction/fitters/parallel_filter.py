"""The filters of De Rosa and Petukhov: `gsf-paper`, and with one Gaussian `ekf` and `kfs`; and
Frühwirth's `robust` filter, which has two Gaussians and merges their children at once.

They are one kernel: extended Kalman filters in parallel, every state component giving one child
for each Gaussian of the hit's mixture. The track is straight, so there is no prediction step.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import gaussian_factor
from nemo_reco._support.symmetric5 import (
    ZERO_VECTOR,
    dot5,
    load_matrix,
    load_vector,
    moved5,
    plus_outer,
    store,
    times,
)
from nemo_reco.cherenkov import arrival_and_gradient
from nemo_reco.reconstruction.fitters.reduction import (
    COVARIANCE,
    STATE,
    WEIGHT,
    WIDTH,
    cluster,
    keep_heaviest,
    merge_into,
    resample,
)
from nemo_reco.reconstruction.m_estimator import Points
from nemo_reco.reconstruction.settings import REDUCTIONS, ReconstructionSettings
from nemo_reco.reconstruction.starts import (
    Fits,
    Problem,
    hits_of,
    prior_covariance,
)
from nemo_reco.response.model import ResponseModel, kernel_tables

_ROBUST_GATE_SIGMA = 3.0
_HEAVIEST, _CLUSTERING, _RESAMPLING = range(len(REDUCTIONS))
_GAIN, _INNOVATION, _SPREAD = 0, 5, 6


class Noise(NamedTuple):
    """Measurement noise: a mixture for each class of hit, or one row for all."""

    weight: Array
    mean: Array
    variance: Array


class Rules(NamedTuple):
    components: int
    reduction: int
    gate_sigma: float


class _Work(NamedTuple):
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
    return run_filter(problem, Noise(weight[None], mean[None], sigma[None] ** 2), rules)


def fit_robust(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    """Each class's peak is the core; the model's timing gives the tail's share and width."""
    tables, timing = kernel_tables(model), model.timing
    variance = np.outer(tables.width_ns, [1.0, timing.outlier_ratio]) ** 2
    weight = np.tile([1 - timing.outlier_share, timing.outlier_share], (len(variance), 1))
    noise = Noise(weight, np.outer(tables.peak_ns, [1.0, 1.0]), variance)
    return run_filter(problem, noise, Rules(1, _CLUSTERING, _ROBUST_GATE_SIGMA))


def _fit_one_gaussian(
    problem: Problem, model: ResponseModel, settings: ReconstructionSettings, shift_ns: float
) -> Fits:
    """Each class's variance is the second moment of its peak about the assumed mean."""
    tables = kernel_tables(model)
    variance = (tables.width_ns**2 + (tables.peak_ns - shift_ns) ** 2)[:, None]
    noise = Noise(np.ones_like(variance), np.full_like(variance, shift_ns), variance)
    return run_filter(problem, noise, Rules(1, _HEAVIEST, settings.kalman.gate_sigma))


def run_filter(problem: Problem, noise: Noise, rules: Rules) -> Fits:
    fits, most = Fits.blank(problem), rules.components * noise.weight.shape[1]
    work = _Work(
        parents=np.empty((most, WIDTH)),
        children=np.empty((most, WIDTH)),
        predictions=np.empty((rules.components, _SPREAD + 1)),
        weights=np.empty(most),
        kept=np.empty(most, np.int64),
    )
    _filter_all(problem, Noise(*map(np.ascontiguousarray, noise)), rules, work, fits)
    return fits


@lean_kernel
def _filter_all(problem: Problem, noise: Noise, rules: Rules, work: _Work, fits: Fits) -> None:
    for row in range(len(problem.frame)):
        hits = hits_of(problem, row)
        parents, children, count = work.parents, work.children, 1
        parents[0, WEIGHT] = 1.0
        store(parents[0], STATE, ZERO_VECTOR)
        store(parents[0], COVARIANCE, prior_covariance(problem, row))
        for hit in range(len(hits.hit_class)):
            kind = min(hits.hit_class[hit], len(noise.weight) - 1)
            chi_squared = _weigh(
                parents[:count], hits.points, hit, problem.kappa, noise, kind, work
            )
            if chi_squared <= rules.gate_sigma**2:
                count = _spawn(parents[:count], children, noise, kind, rules, hit, work)
                parents, children = children, parents
        for component in range(1, count):
            merge_into(parents[0], parents[component])
        store(fits.state[row], 0, load_vector(parents[0], STATE))
        store(fits.covariance[row], 0, load_matrix(parents[0], COVARIANCE))


@inline
def _weigh(
    parents: Array, points: Points, hit: int, kappa: float, noise: Noise, kind: int, work: _Work
) -> float:
    """Fill in the children's weights, and return the hit's χ² averaged with them."""
    size, total, chi_squared = noise.weight.shape[1], 0.0, 0.0
    for index in range(len(parents)):
        state, prediction = load_vector(parents[index], STATE), work.predictions[index]
        expected, gradient = arrival_and_gradient(
            state, points.x[hit], points.y[hit], points.z[hit], kappa
        )
        gain = times(load_matrix(parents[index], COVARIANCE), gradient)
        innovation, spread = points.time[hit] - expected, dot5(gradient, gain)
        store(prediction, _GAIN, gain)
        prediction[_INNOVATION], prediction[_SPREAD] = innovation, spread
        for k in range(size):
            precision = 1.0 / (spread + noise.variance[kind, k])
            own = (innovation - noise.mean[kind, k]) ** 2 * precision
            weight = (
                parents[index, WEIGHT]
                * noise.weight[kind, k]
                * math.sqrt(precision)
                * gaussian_factor(own)
            )
            work.weights[index * size + k] = weight
            total, chi_squared = total + weight, chi_squared + weight * own
    for child in range(len(parents) * size):
        work.weights[child] /= total
    return chi_squared / total


@inline
def _spawn(
    parents: Array, children: Array, noise: Noise, kind: int, rules: Rules, hit: int, work: _Work
) -> int:
    """Update only the children that the reduction keeps; return how many there are then."""
    size = noise.weight.shape[1]
    weights = work.weights[: len(parents) * size]
    count = _choose(weights, rules, hit, work.kept)
    for slot in range(count):
        index, k = divmod(work.kept[slot], size)
        prediction, parent, child = work.predictions[index], parents[index], children[slot]
        gain, precision = (
            load_vector(prediction, _GAIN),
            1.0 / (prediction[_SPREAD] + noise.variance[kind, k]),
        )
        step = (prediction[_INNOVATION] - noise.mean[kind, k]) * precision
        child[WEIGHT] = weights[work.kept[slot]]
        store(child, STATE, moved5(load_vector(parent, STATE), step, gain))
        store(child, COVARIANCE, plus_outer(load_matrix(parent, COVARIANCE), -precision, gain))
    return (
        cluster(children[:count], rules.components, work.kept)
        if count > rules.components
        else count
    )


@compiled
def _choose(weights: Array, rules: Rules, hit: int, kept: Array) -> int:
    if len(weights) <= rules.components or rules.reduction == _CLUSTERING:
        for child in range(len(weights)):
            kept[child] = child
        return len(weights)
    if rules.reduction == _RESAMPLING:
        # The golden ratio's multiples stand in for random numbers, so that runs repeat exactly.
        return resample(weights, rules.components, (hit + 1) * 0.6180339887498949 % 1.0, kept)
    return keep_heaviest(weights, rules.components, kept)
