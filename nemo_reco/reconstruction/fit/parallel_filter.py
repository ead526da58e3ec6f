"""The filters of De Rosa and Petukhov: `gsf-paper`, and with one Gaussian `ekf` and `kfs`; and
Frühwirth's `robust` filter, which has two Gaussians and merges their children at once.

They are one kernel: extended Kalman filters in parallel, every state component giving one child
for each Gaussian of the hit's mixture. Each hit takes the paper's steps, prediction, weights,
update and reduction; see `equations`.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline, kernel
from nemo_reco.kernels.lanes import (
    LANES,
    block,
    count_of,
    in_all_lanes,
    new_table,
    packed,
    row_numbers,
    total,
    where,
)
from nemo_reco.kernels.quantities import quantities
from nemo_reco.kernels.references import by_reference
from nemo_reco.kernels.symmetric6 import ZEROS, inverse, load6, load_matrix, store
from nemo_reco.kernels.vectors import row, scaled, vector_at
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
_LEAST_SHARE = 1e-20  # of the weight: a lighter child is never among the heaviest
_MOST_BISECTIONS = 24
_HEAVIEST, _CLUSTERING, _RESAMPLING = range(len(REDUCTIONS))
_PREDICTION = np.dtype([("innovation", "f8"), ("variance", "f8"), ("cross_covariance", "f8", 6)])


class Rules(NamedTuple):
    components: int
    reduction: int
    gate_sigma: float
    prior_inflation: float


@quantities
class _Parent:
    """What the weights of a component's children depend on."""

    WEIGHT = 0
    INNOVATION = 1
    VARIANCE = 2
    N_QUANTITIES = 3


class _Space(NamedTuple):
    parents: Array
    children: Array
    predictions: Array
    states: tuple[Array, ...]
    """By parameter and parent; and then the innovation and the derivatives in their place."""
    by_parent: Array
    """A table of `_Parent`."""
    all_weights: Array
    """A table by Gaussian and parent."""
    kept: Array
    """The children that stay: child i of parent j is j times the number of Gaussians, plus i."""
    weights: Array
    """Theirs."""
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
    kept, weights = new_table(2, most)
    space = _Space(
        np.empty((most, Clustered.N_QUANTITIES)),
        np.empty((most, Clustered.N_QUANTITIES)),
        np.empty(rules.components, (np.record, _PREDICTION)),
        tuple(np.empty((5, rules.components))),
        new_table(_Parent.N_QUANTITIES, rules.components),
        new_table(noise.shape[1], rules.components),
        kept,
        weights,
        np.empty(most, np.int64),
    )
    _filter_all(problem, noise, rules, space, fits)
    fits.perfect[:] = fits.covariance
    return fits


@kernel
def _filter_all(problem: Problem, noise: Array, rules: Rules, space: _Space, fits: Fits) -> None:
    """Not a lean kernel, whose loops the compiler would not vectorise."""
    _filter(problem, noise, rules, space, fits)


@inline
def _filter(problem: Problem, noise: Array, rules: Rules, space: _Space, fits: Fits) -> None:
    space = by_reference(space)
    for fit in range(len(problem.setups)):
        setup, parents, children = problem.setups[fit], space.parents, space.children
        expected, count = inverse(load_matrix(setup.expected, 0)), 1
        store_component(parents[0], first_component(setup, rules.prior_inflation, expected))
        for hit in range(setup.count):
            gaussians = noise[min(setup.first + hit, len(noise) - 1)]
            _predict(parents[:count], problem, setup.first + hit, space)
            chi_squared, whole = _weigh(count, gaussians, space)
            if chi_squared <= rules.gate_sigma**2:
                count = _reduce_by_weight(count, whole, rules, hit, space)
                _update(parents, gaussians, count, space, children)
                count = reduce_by_clustering(children[:count], rules.components, space.by_weight)
                parents, children = children, parents
        _, state, covariance = merge_all(parents[:count])
        store(fits.state[fit], 0, state)
        store(fits.covariance[fit], 0, covariance)


@inline
def _predict(parents: Array, problem: Problem, hit: int, space: _Space) -> None:
    """Each component linearises h at its own state."""
    place, table = scaled(vector_at(problem.measurements, Measured.X, hit), 1.0), space.by_parent
    time_ns, optics = 1.0 * problem.measurements[Measured.TIME, hit], problem.optics
    x, y, delay, tilt_x, tilt_y = space.states
    for j in range(len(parents)):
        x[j], y[j], delay[j], tilt_x[j], tilt_y[j], _ = load6(parents[j], Packed.STATE)
    for j in range(len(parents)):  # in place, so that the compiler can work on several at once
        state = x[j], y[j], delay[j], tilt_x[j], tilt_y[j], 0.0
        arrival_ns, gradient = arrival_and_gradient(LINE, state, 0.0, place, optics)
        x[j], y[j], _, tilt_x[j], tilt_y[j], _ = gradient
        delay[j] = time_ns - arrival_ns
    for j in range(len(parents)):
        (weight, _, covariance), stored = load_component(parents[j]), space.predictions[j]
        stored.innovation, stored.variance, cross_covariance = predict(
            covariance, delay[j], (x[j], y[j], 1.0, tilt_x[j], tilt_y[j], 0.0)
        )
        store(stored.cross_covariance, 0, cross_covariance)
        table[_Parent.WEIGHT, j], table[_Parent.VARIANCE, j] = weight, stored.variance
        table[_Parent.INNOVATION, j] = stored.innovation


@inline
def _weigh(count: int, gaussians: Array, space: _Space) -> tuple[float, float]:
    """Fill in the children's weights qⁱʲ, not yet normalised. Return the hit's χ² averaged with
    them, and their sum."""
    whole = chi_squared = in_all_lanes(0.0)
    for first in range(0, count, LANES):
        rows = block(first)
        weight, innovation, variance = vector_at(space.by_parent, _Parent.WEIGHT, rows)
        prediction, is_parent = Prediction(innovation, variance, ZEROS), row_numbers(rows) < count
        for i in range(len(gaussians)):
            share, mean, spread = row(gaussians, i)
            child = child_weight(prediction, weight * share, mean, spread).density
            child = space.all_weights[i, rows] = where(is_parent, child, 0.0)
            of_child = (innovation - mean) * (innovation - mean) / (variance + spread)
            whole, chi_squared = (
                whole + child,
                chi_squared + where(is_parent, child * of_child, 0.0),
            )
    return total(chi_squared) / total(whole), total(whole)


@compiled
def _reduce_by_weight(count: int, whole: float, rules: Rules, hit: int, space: _Space) -> int:
    """List the children that stay. These reductions need only weights, so they come before the
    update and spare it the others."""
    n_children = count * len(space.all_weights)
    if n_children > rules.components and rules.reduction == _HEAVIEST:
        return _keep_heaviest(count, whole, rules.components, space)
    for child in range(n_children):
        j, i = divmod(child, len(space.all_weights))
        space.kept[child], space.weights[child] = child, space.all_weights[i, j] / whole
    if n_children > rules.components and rules.reduction == _RESAMPLING:
        phase = (hit + 1) * _GOLDEN_RATIO % 1.0
        return resample(space.weights[:n_children], rules.components, phase, space.kept)
    return n_children


@inline
def _keep_heaviest(count: int, whole: float, most: int, space: _Space) -> int:
    """Frühwirth's algorithm D. Bisection finds the weight that parts them from the rest."""
    weights, low, high = space.all_weights, _LEAST_SHARE * whole, 2.0 * whole
    for _ in range(_MOST_BISECTIONS):
        middle, n_above = math.sqrt(low * high), 0
        for i in range(len(weights)):
            for first in range(0, count, LANES):
                n_above += count_of(weights[i, block(first)] > middle)
        low, high = middle if n_above >= most else low, middle if n_above <= most else high
        if n_above == most:
            break
    n_kept = 0
    for least, beyond in ((high, math.inf), (low, high)):  # those that are tied come last
        for i in range(len(weights) if n_kept < most else 0):
            for first in range(0, count, LANES):
                weight, child = (
                    weights[i, block(first)],
                    row_numbers(block(first)) * len(weights) + i,
                )
                stays = (weight > least) & (weight <= beyond)
                space.kept[block(n_kept)] = packed(child, stays)
                space.weights[block(n_kept)] = packed(weight, stays) * (1.0 / whole)
                n_kept += count_of(stays)
    return min(n_kept, most)


@inline
def _update(parents: Array, gaussians: Array, count: int, space: _Space, children: Array) -> None:
    """xⁱʲ and Cⁱʲ of the children that stay."""
    for place in range(count):
        j, i = divmod(int(space.kept[place]), len(gaussians))
        parent, prediction = load_component(parents[j]), _prediction(space.predictions, j)
        _, mean, variance = row(gaussians, i)
        precision = 1.0 / (prediction.variance + variance)
        score = (prediction.innovation - mean) * precision
        child = update(parent, prediction, 1.0 * space.weights[place], score, -precision)
        store_component(children[place], child)


@inline
def _prediction(predictions: Array, j: int) -> Prediction:
    stored = predictions[j]
    return Prediction(stored.innovation, stored.variance, load6(stored.cross_covariance, 0))
