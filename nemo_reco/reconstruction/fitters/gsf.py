"""The default Gaussian sum filter: a mixture for each class of hit, with noise as a component.

A hit is one number, so all the children of a state component share C·hᵀ. Their weights need no
matrix work, and merging them is one rank-one update. A component therefore branches only in two,
"the light was prompt" and "it was late, or noise", and only where the two disagree; room is made
by merging, as in algorithm C of Frühwirth, "Track fitting with non-Gaussian noise".

Once the best hits have pinned the track down, the components are merged into one, and the filter
takes the remaining hits in growing blocks, in information form.
"""

import math

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import gaussian_factor
from nemo_reco._support.symmetric5 import (
    ZERO_VECTOR,
    Five,
    Matrix,
    dot5,
    inverse,
    moved5,
    plus_outer,
    store,
    times,
)
from nemo_reco.cherenkov import arrival_and_gradient
from nemo_reco.reconstruction.fitters.bank import (
    BLUR,
    GAIN,
    LANES,
    LATE,
    PROMPT,
    STATE,
    VECTOR,
    Children,
    empty_bank,
    get_children,
    get_covariance,
    get_five,
    merge,
    put,
    set_children,
    set_five,
    start_bank,
)
from nemo_reco.reconstruction.selection import Chosen
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.starts import (
    Fits,
    Problem,
    hits_of,
    prior_covariance,
)
from nemo_reco.response.model import ResponseModel, kernel_tables
from nemo_reco.response.tables import MEAN, N_GAUSSIANS, VARIANCE, WEIGHT

_N_PROMPT = 2
_LEAST_BLUR = 0.03


def fit(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    fits, own, gaussians = Fits.blank(problem), settings.gsf, kernel_tables(model).gaussians
    _filter_all(problem, gaussians, own.components, own.branching_hits, empty_bank(), fits)
    return fits


@lean_kernel
def _filter_all(
    problem: Problem,
    gaussians: Array,
    components: int,
    branching_hits: int,
    bank: Array,
    fits: Fits,
) -> None:
    for row in range(len(problem.frame)):
        hits, kappa = hits_of(problem, row), problem.kappa
        done = min(branching_hits, len(hits.hit_class))
        start_bank(bank, prior_covariance(problem, row))
        state, covariance = _branching_filter(hits, done, kappa, gaussians, components, bank)
        information = inverse(covariance)
        while done < len(hits.hit_class):
            end = min(2 * done + VECTOR, len(hits.hit_class))
            information, pull = _block(
                hits, done, end, state, covariance, information, kappa, gaussians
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
    kappa: float,
    gaussians: Array,
    components: int,
    bank: Array,
) -> tuple[Five, Matrix]:
    """Filter the first `count` hits; return the mean and covariance of the final mixture."""
    points, lanes = hits.points, (components + VECTOR - 1) // VECTOR * VECTOR
    for i in range(count):
        expected, gradient = arrival_and_gradient(
            ZERO_VECTOR, points.x[i], points.y[i], points.z[i], kappa
        )
        residual, noise = points.time[i] - expected, 1.0 / points.contrast[i]
        _weigh_children(bank, lanes, gradient, residual, noise, gaussians, hits.hit_class[i])
        total = _branch_if_in_doubt(bank, components)
        _update(bank, lanes, 1.0 / total)
    for lane in range(1, components):
        merge(bank, lane, 0)
    return get_five(bank, STATE, 0), get_covariance(bank, 0)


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
        gain = times(get_covariance(bank, lane), gradient)
        spread = dot5(gradient, gain)
        innovation = residual - dot5(gradient, get_five(bank, STATE, lane))
        prompt = _children(gaussians, hit_class, 0, _N_PROMPT, innovation, spread)
        late = _children(gaussians, hit_class, _N_PROMPT, N_GAUSSIANS, innovation, spread)
        late = late[0] + noise, late[1], late[2]
        set_five(bank, GAIN, lane, gain)
        set_children(bank, PROMPT, lane, prompt)
        set_children(bank, LATE, lane, late)
        bank[BLUR * LANES + lane] = _blur(prompt, late, spread)


@inline
def _blur(prompt: Children, late: Children, spread: float) -> float:
    """The children's weight, times how much wider than its two halves their merger would be.
    This is the Kullback-Leibler cost of merging, with σ/σ′ − 1 in place of ln(σ/σ′)."""
    merged, early_half, late_half = _merged(_both(prompt, late)), _merged(prompt), _merged(late)
    variance = 1.0 + spread * merged[1]
    early_ratio = math.sqrt(variance / (1.0 + spread * early_half[1]))
    late_ratio = math.sqrt(variance / (1.0 + spread * late_half[1]))
    return prompt[0] * (early_ratio - 1.0) + late[0] * (late_ratio - 1.0)


@inline
def _both(prompt: Children, late: Children) -> Children:
    return prompt[0] + late[0], prompt[1] + late[1], prompt[2] + late[2]


@inline
def _update(bank: Array, lanes: int, normalisation: float) -> None:
    for lane in range(lanes):
        children = _both(get_children(bank, PROMPT, lane), get_children(bank, LATE, lane))
        step, change = _merged(children)
        gain = get_five(bank, GAIN, lane)
        state = moved5(get_five(bank, STATE, lane), step, gain)
        covariance = plus_outer(get_covariance(bank, lane), change, gain)
        put(bank, lane, bank[lane] * children[0] * normalisation, state, covariance)


@inline
def _branch_if_in_doubt(bank: Array, components: int) -> float:
    """Give a lane of their own to the late children of the component that merging would blur
    most. Return the weight of all children."""
    total, parent, most_blur, lightest, least = 0.0, 0, 0.0, 0, math.inf
    for lane in range(components):
        weight = bank[lane] * (
            get_children(bank, PROMPT, lane)[0] + get_children(bank, LATE, lane)[0]
        )
        blur = bank[lane] * bank[BLUR * LANES + lane]
        total += weight
        if blur > most_blur:
            parent, most_blur = lane, blur
        if weight < least:
            lightest, least = lane, weight
    if most_blur > _LEAST_BLUR * total + 0.5 * least and parent != lightest:
        _branch(bank, parent, lightest, components)
    return total


@compiled
def _branch(bank: Array, parent: int, spare: int, components: int) -> None:
    """Free the spare lane by merging it, updated, into its nearest neighbour, and split."""
    late = get_children(bank, LATE, parent)
    _settle(bank, spare)
    state, covariance = get_five(bank, STATE, parent), get_covariance(bank, parent)
    put(bank, components, bank[spare], get_five(bank, STATE, spare), get_covariance(bank, spare))
    put(bank, spare, bank[parent], state, covariance)
    set_five(bank, GAIN, spare, get_five(bank, GAIN, parent))
    set_children(bank, LATE, spare, late)
    set_children(bank, LATE, parent, (1e-300, 0.0, 0.0))
    if bank[components] > 0.0:
        metric, nearest, shortest = inverse(covariance), 0, math.inf
        for lane in range(components):
            _settle(bank, lane)
            offset = moved5(get_five(bank, STATE, lane), -1.0, get_five(bank, STATE, components))
            distance = dot5(offset, times(metric, offset))
            if distance < shortest:
                nearest, shortest = lane, distance
        merge(bank, components, nearest)
        bank[components] = 0.0


@compiled
def _settle(bank: Array, lane: int) -> None:
    """Update one lane now, and leave it children that change nothing."""
    _update(bank[lane:], 1, 1.0)
    set_children(bank, PROMPT, lane, (0.0, 0.0, 0.0))
    set_children(bank, LATE, lane, (1.0, 0.0, 0.0))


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
