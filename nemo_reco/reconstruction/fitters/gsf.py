"""The default Gaussian sum filter: a mixture for each class of hit, with noise as a component.

A hit is one number, so all the children of a state component share C·hᵀ. Their weights need no
matrix work, and merging them is one rank-one update. A component therefore branches only in two,
"the light was prompt" and "it was late, or noise", and only where the two disagree; room is made
by merging, as in algorithm C of Frühwirth, "Track fitting with non-Gaussian noise".

Once the best hits have pinned the track down, the components are merged into one, and the filter
takes the remaining hits in growing blocks, in information form.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import gaussian_factor
from nemo_reco._support.symmetric5 import (
    ZERO_VECTOR,
    Five,
    Matrix,
    blend,
    diagonal,
    dot5,
    inverse,
    load_matrix,
    moved5,
    plus_outer,
    store,
    times,
)
from nemo_reco.cherenkov import arrival_and_gradient
from nemo_reco.reconstruction.selection import Chosen
from nemo_reco.reconstruction.settings import MAX_GSF_COMPONENTS, ReconstructionSettings
from nemo_reco.reconstruction.starts import VAGUE_INFORMATION, Fits, Problem, hits_of
from nemo_reco.response.model import ResponseModel, kernel_tables
from nemo_reco.response.tables import MEAN, N_GAUSSIANS, VARIANCE, WEIGHT

# The bank holds one quantity after another, each for all components, so that a loop over
# components becomes vector instructions.
_VECTOR = 4
_LANES = MAX_GSF_COMPONENTS + _VECTOR
_WEIGHT, _STATE, _COVARIANCE, _GAIN, _PROMPT, _LATE, _SPREAD, _END = 0, 1, 6, 21, 26, 29, 32, 33
_N_PROMPT = 2

Children = tuple[float, float, float]
"""Sums over some children of z, z·g and z·(g² − v): z is a child's weight, v its inverse
innovation variance and g its innovation times v."""


class _Tuning(NamedTuple):
    components: int
    branching_hits: int
    inflation: float
    split: float
    growth: float


def fit(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    fits, own = Fits.blank(problem), settings.gsf
    tuning = _Tuning(own.components, own.branching_hits, own.inflation, own.split, own.growth)
    _filter_all(problem, kernel_tables(model).gaussians, tuning, np.zeros(_END * _LANES), fits)
    return fits


@lean_kernel
def _filter_all(
    problem: Problem, gaussians: Array, tuning: _Tuning, bank: Array, fits: Fits
) -> None:
    for row in range(len(problem.frame)):
        hits, expected = hits_of(problem, row), load_matrix(problem.information[row], 0)
        prior = blend(1.0 / tuning.inflation, expected, 1.0, diagonal(VAGUE_INFORMATION))
        done = min(tuning.branching_hits, len(hits.hit_class))
        state, covariance = _branching_filter(
            hits, done, inverse(prior), problem.kappa, gaussians, tuning, bank
        )
        information = inverse(covariance)
        while done < len(hits.hit_class):
            end = min(done + 4 + int(tuning.growth * done), len(hits.hit_class))
            information, pull = _block(
                hits, done, end, state, covariance, information, problem.kappa, gaussians
            )
            covariance = inverse(information)
            state, done = moved5(state, 1.0, times(covariance, pull)), end
        store(fits.state[row], 0, state)
        store(fits.covariance[row], 0, covariance)


@inline
def _children(
    gaussians: Array, hit_class: int, first: int, end: int, innovation: float, spread: float
) -> Children:
    total, pull, bend = 0.0, 0.0, 0.0
    for k in range(first, end):
        precision = 1.0 / (spread + gaussians[hit_class, VARIANCE, k])
        offset = innovation - gaussians[hit_class, MEAN, k]
        slope = offset * precision
        weight = (
            gaussians[hit_class, WEIGHT, k] * math.sqrt(precision) * gaussian_factor(offset * slope)
        )
        total, pull, bend = (
            total + weight,
            pull + weight * slope,
            bend + weight * (slope * slope - precision),
        )
    return total, pull, bend


@inline
def _merged(children: Children) -> tuple[float, float]:
    """The children as one Gaussian: x + step·k and C + change·k·kᵀ, with k = C·hᵀ."""
    share = 1.0 / children[0]
    step = children[1] * share
    return step, children[2] * share - step * step


@compiled
def _branching_filter(
    hits: Chosen,
    count: int,
    prior: Matrix,
    kappa: float,
    gaussians: Array,
    tuning: _Tuning,
    bank: Array,
) -> tuple[Five, Matrix]:
    """Filter the first `count` hits; return the mean and covariance of the final mixture."""
    points, lanes = hits.points, (tuning.components + _VECTOR - 1) // _VECTOR * _VECTOR
    for lane in range(lanes):
        _put(bank, lane, 1.0 if lane == 0 else 0.0, ZERO_VECTOR, prior)
    for i in range(count):
        expected, gradient = arrival_and_gradient(
            ZERO_VECTOR, points.x[i], points.y[i], points.z[i], kappa
        )
        residual, noise = points.time[i] - expected, 1.0 / points.contrast[i]
        _weigh_children(bank, lanes, gradient, residual, noise, gaussians, hits.hit_class[i])
        total = _branch_if_in_doubt(bank, tuning)
        _update(bank, lanes, 1.0 / total)
    for lane in range(1, tuning.components):
        _merge(bank, lane, 0)
    return _five(bank, _STATE, 0), _covariance(bank, 0)


@inline
def _weigh_children(
    bank: Array,
    lanes: int,
    gradient: Five,
    residual: float,
    noise: float,
    gaussians: Array,
    hit_class: int,
) -> None:
    for lane in range(lanes):
        gain = times(_covariance(bank, lane), gradient)
        spread, innovation = (
            dot5(gradient, gain),
            residual - dot5(gradient, _five(bank, _STATE, lane)),
        )
        prompt = _children(gaussians, hit_class, 0, _N_PROMPT, innovation, spread)
        late = _children(gaussians, hit_class, _N_PROMPT, N_GAUSSIANS, innovation, spread)
        _set_five(bank, _GAIN, lane, gain)
        _set_children(bank, _PROMPT, lane, prompt)
        _set_children(bank, _LATE, lane, (late[0] + noise, late[1], late[2]))
        bank[_SPREAD * _LANES + lane] = spread


@inline
def _update(bank: Array, lanes: int, normalisation: float) -> None:
    for lane in range(lanes):
        prompt, late = _get_children(bank, _PROMPT, lane), _get_children(bank, _LATE, lane)
        total = prompt[0] + late[0]
        step, change = _merged((total, prompt[1] + late[1], prompt[2] + late[2]))
        gain = _five(bank, _GAIN, lane)
        state = moved5(_five(bank, _STATE, lane), step, gain)
        covariance = plus_outer(_covariance(bank, lane), change, gain)
        _put(bank, lane, bank[lane] * total * normalisation, state, covariance)


@inline
def _branch_if_in_doubt(bank: Array, tuning: _Tuning) -> float:
    """Give a lane of their own to the late children of the component that merging would blur
    most. Return the weight of all children."""
    total, parent, most_blur, lightest, least = 0.0, 0, 0.0, 0, math.inf
    for lane in range(tuning.components):
        prompt, late = _get_children(bank, _PROMPT, lane), _get_children(bank, _LATE, lane)
        both = prompt[0] + late[0]
        weight = bank[lane] * both
        # p·q times the squared distance between the two halves, in units of the parent's width.
        apart = (prompt[1] * late[0] - late[1] * prompt[0]) ** 2 * bank[_SPREAD * _LANES + lane]
        blur = bank[lane] * apart / (prompt[0] * late[0] * both + 1e-300)
        total += weight
        if blur > most_blur:
            parent, most_blur = lane, blur
        if weight < least:
            lightest, least = lane, weight
    if most_blur > tuning.split * total + 0.5 * least and parent != lightest:
        _branch(bank, parent, lightest, tuning.components)
    return total


@compiled
def _branch(bank: Array, parent: int, spare: int, components: int) -> None:
    """Free the spare lane by merging it, updated, into its nearest neighbour, and split."""
    late = _get_children(bank, _LATE, parent)
    _settle(bank, spare)
    state, covariance = _five(bank, _STATE, parent), _covariance(bank, parent)
    _put(bank, components, bank[spare], _five(bank, _STATE, spare), _covariance(bank, spare))
    _put(bank, spare, bank[parent], state, covariance)
    _set_five(bank, _GAIN, spare, _five(bank, _GAIN, parent))
    _set_children(bank, _LATE, spare, late)
    _set_children(bank, _LATE, parent, (1e-300, 0.0, 0.0))
    if bank[components] > 0.0:
        metric, nearest, shortest = inverse(covariance), 0, math.inf
        for lane in range(components):
            _settle(bank, lane)
            offset = moved5(_five(bank, _STATE, lane), -1.0, _five(bank, _STATE, components))
            distance = dot5(offset, times(metric, offset))
            if distance < shortest:
                nearest, shortest = lane, distance
        _merge(bank, components, nearest)
        bank[components] = 0.0


@compiled
def _settle(bank: Array, lane: int) -> None:
    """Update one lane now, and leave it children that change nothing."""
    _update(bank[lane:], 1, 1.0)
    _set_children(bank, _PROMPT, lane, (0.0, 0.0, 0.0))
    _set_children(bank, _LATE, lane, (1.0, 0.0, 0.0))


@compiled
def _merge(bank: Array, source: int, target: int) -> None:
    """Keep the pair's weight, mean and covariance."""
    weight = bank[source] + bank[target]
    if weight > 0.0:
        share, kept = bank[source] / weight, _five(bank, _STATE, target)
        offset = moved5(_five(bank, _STATE, source), -1.0, kept)
        within = blend(share, _covariance(bank, source), 1.0 - share, _covariance(bank, target))
        covariance = plus_outer(within, share * (1.0 - share), offset)
        _put(bank, target, weight, moved5(kept, share, offset), covariance)


@inline
def _block(
    hits: Chosen,
    first: int,
    end: int,
    state: Five,
    covariance: Matrix,
    information: Matrix,
    kappa: float,
    gaussians: Array,
) -> tuple[Matrix, Five]:
    """Hold several hits against one prediction; add what their merged children have learnt."""
    points, pull = hits.points, ZERO_VECTOR
    for i in range(first, end):
        expected, gradient = arrival_and_gradient(
            state, points.x[i], points.y[i], points.z[i], kappa
        )
        spread = dot5(gradient, times(covariance, gradient))
        total, a, b = _children(
            gaussians, hits.hit_class[i], 0, N_GAUSSIANS, points.time[i] - expected, spread
        )
        step, change = _merged((total + 1.0 / points.contrast[i], a, b))
        # A block must not lose more than a share of the information it began with.
        change = min(change, 0.5 / (spread * (end - first)))
        sharpening = 1.0 / (1.0 + change * spread)
        information = plus_outer(information, -change * sharpening, gradient)
        pull = moved5(pull, step * sharpening, gradient)
    return information, pull


@inline
def _five(bank: Array, first: int, lane: int) -> Five:
    at = first * _LANES + lane
    return (
        bank[at],
        bank[at + _LANES],
        bank[at + 2 * _LANES],
        bank[at + 3 * _LANES],
        bank[at + 4 * _LANES],
    )


@inline
def _set_five(bank: Array, first: int, lane: int, values: Five) -> None:
    at = first * _LANES + lane
    (
        bank[at],
        bank[at + _LANES],
        bank[at + 2 * _LANES],
        bank[at + 3 * _LANES],
        bank[at + 4 * _LANES],
    ) = values


@inline
def _get_children(bank: Array, first: int, lane: int) -> Children:
    at = first * _LANES + lane
    return bank[at], bank[at + _LANES], bank[at + 2 * _LANES]


@inline
def _set_children(bank: Array, first: int, lane: int, values: Children) -> None:
    at = first * _LANES + lane
    bank[at], bank[at + _LANES], bank[at + 2 * _LANES] = values


@inline
def _covariance(bank: Array, lane: int) -> Matrix:
    return (
        _five(bank, _COVARIANCE, lane)
        + _five(bank, _COVARIANCE + 5, lane)
        + _five(bank, _COVARIANCE + 10, lane)
    )


@inline
def _put(bank: Array, lane: int, weight: float, state: Five, covariance: Matrix) -> None:
    bank[lane] = weight
    _set_five(bank, _STATE, lane, state)
    _set_five(bank, _COVARIANCE, lane, covariance[:5])
    _set_five(bank, _COVARIANCE + 5, lane, covariance[5:10])
    _set_five(bank, _COVARIANCE + 10, lane, covariance[10:])
