"""The default Gaussian sum filter: a mixture for each hit, with noise as a component.

Each hit takes the steps of De Rosa and Petukhov: prediction, weights, reduction and update; see
`equations`. A hit is one number, so all the children of a component share C·Hᵀ, and any group of
them merges in one rank-one update. The reduction can therefore come before the update. It merges
all of a component's children, except where "the light was prompt" and "it was late, or noise"
disagree: that component branches in two, and room is made by merging, as in algorithm C of
Frühwirth, "Track fitting with non-Gaussian noise".

Once the best hits have pinned the track down, the components are merged into one, and the filter
takes the remaining hits in growing blocks, in information form.
"""

import math

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel, spliced
from nemo_reco._support.numerics import VECTOR_LANES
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
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.fitters.bank import (
    COMPONENT_WEIGHT,
    LATE,
    MERGE_COST,
    PROMPT,
    cell,
    empty_bank,
    get_children,
    get_component,
    get_prediction,
    set_children,
    set_component,
    set_prediction,
    start_bank,
)
from nemo_reco.reconstruction.track.fitters.equations import (
    Component,
    children_weight,
    merge,
    predict,
    update,
)
from nemo_reco.reconstruction.track.hit_selection import ChosenHits
from nemo_reco.reconstruction.track.measurements import residual_and_gradient
from nemo_reco.reconstruction.track.problem import Fits, Problem, hits_of, prior_covariance
from nemo_reco.response.density_terms import DensityTerms, score_and_curvature, summed, with_noise
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.network import N_GAUSSIANS

_N_PROMPT = 2
"""The first Gaussians of a mixture are the narrow ones: its prompt light."""
_LEAST_MERGE_COST, _EVICTION_COST = 0.03, 0.5
"""A component branches if merging its children would cost more than the first times all weight,
plus the second times the weight of the component that has to make room."""
_MOST_BLOCK_LOSS = 0.5
"""A block must not lose more than this share of the information that it began with."""


def fit(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    fits, own, gaussians = Fits.blank(problem), settings.gsf, problem.mixtures.gaussians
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
    for row in range(len(fits.state)):
        chosen, kappa = hits_of(problem, row), problem.kappa
        done = min(branching_hits, len(chosen.hit_class))
        start_bank(bank, prior_covariance(problem, row))
        _, state, covariance = _filter_hit_by_hit(chosen, done, kappa, gaussians, components, bank)
        information = inverse(covariance)
        while done < len(chosen.hit_class):
            end = min(2 * done + VECTOR_LANES, len(chosen.hit_class))
            information, score = _filter_block(
                chosen, done, end, state, covariance, information, kappa, gaussians
            )
            covariance = inverse(information)
            state, done = moved5(state, 1.0, times(covariance, score)), end
        store(fits.state[row], 0, state)
        store(fits.covariance[row], 0, covariance)


@spliced
def _filter_hit_by_hit(
    chosen: ChosenHits, count: int, kappa: float, gaussians: Array, components: int, bank: Array
) -> Component:
    """Filter the first `count` hits, linearised at the start; return the mixture's moments."""
    hits = chosen.measurements
    lanes = (components + VECTOR_LANES - 1) // VECTOR_LANES * VECTOR_LANES
    for hit in range(count):
        residual, gradient = residual_and_gradient(hits, hit, ZERO_VECTOR, kappa)
        _predict(bank, lanes, residual, gradient)
        _weigh(bank, lanes, gaussians, chosen.hit_class[hit], 1.0 / hits.signal_over_noise_ns[hit])
        total_weight = _reduce(bank, components)
        _update(bank, lanes, 1.0 / total_weight)
    mixture = get_component(bank, 0)
    for lane in range(1, components):
        mixture = merge(mixture, get_component(bank, lane))
    return mixture


@inline
def _predict(bank: Array, lanes: int, residual: float, gradient: Five) -> None:
    for lane in range(lanes):
        _, state, covariance = get_component(bank, lane)
        set_prediction(bank, lane, predict(covariance, residual - dot5(gradient, state), gradient))


@inline
def _weigh(bank: Array, lanes: int, gaussians: Array, hit_class: int, noise: float) -> None:
    """The weights of each component's children: the prompt ones, and the late ones with noise."""
    for lane in range(lanes):
        prediction = get_prediction(bank, lane)
        prompt = children_weight(prediction, gaussians, hit_class, 0, _N_PROMPT)
        late = with_noise(
            children_weight(prediction, gaussians, hit_class, _N_PROMPT, N_GAUSSIANS), noise
        )
        set_children(bank, PROMPT, lane, prompt)
        set_children(bank, LATE, lane, late)
        bank[cell(MERGE_COST, lane)] = _merge_cost(prompt, late, prediction.variance)


@inline
def _reduce(bank: Array, components: int) -> float:
    """Let the component branch whose children cost most to merge, if that is worth the lightest
    one's lane. All other children are merged by the update. Return the weight of all children."""
    total, parent, most_cost, lightest, least = 0.0, 0, 0.0, 0, math.inf
    for lane in range(components):
        weight = bank[cell(COMPONENT_WEIGHT, lane)] * _all_children(bank, lane).density
        cost = bank[cell(COMPONENT_WEIGHT, lane)] * bank[cell(MERGE_COST, lane)]
        total += weight
        if cost > most_cost:
            parent, most_cost = lane, cost
        if weight < least:
            lightest, least = lane, weight
    if most_cost > _LEAST_MERGE_COST * total + _EVICTION_COST * least and parent != lightest:
        _branch(bank, parent, lightest, components)
    return total


@inline
def _update(bank: Array, lanes: int, normalisation: float) -> None:
    """Replace each component by its children, merged."""
    for lane in range(lanes):
        parent, children = get_component(bank, lane), _all_children(bank, lane)
        weight = parent.weight * children.density * normalisation
        score, curvature = score_and_curvature(children)
        set_component(
            bank, lane, update(parent, get_prediction(bank, lane), weight, score, curvature)
        )


@inline
def _all_children(bank: Array, lane: int) -> DensityTerms:
    return summed(get_children(bank, PROMPT, lane), get_children(bank, LATE, lane))


@inline
def _merge_cost(prompt: DensityTerms, late: DensityTerms, predicted_variance: float) -> float:
    """The children's weight, times how much wider than its two halves their merger would be.
    This is the Kullback-Leibler cost of merging, with σ/σ′ − 1 in place of ln(σ/σ′)."""
    merged = _variance_ratio(summed(prompt, late), predicted_variance)
    over_prompt = math.sqrt(merged / _variance_ratio(prompt, predicted_variance))
    over_late = math.sqrt(merged / _variance_ratio(late, predicted_variance))
    return prompt.density * (over_prompt - 1.0) + late.density * (over_late - 1.0)


@inline
def _variance_ratio(children: DensityTerms, predicted_variance: float) -> float:
    """H·C·Hᵀ after the update with these children, over that before."""
    _, curvature = score_and_curvature(children)
    return 1.0 + predicted_variance * curvature


@compiled
def _branch(bank: Array, parent: int, spare: int, components: int) -> None:
    """Give the parent's late children the spare lane, whose component joins its nearest one."""
    _update_now(bank, spare)
    evicted, divided = get_component(bank, spare), get_component(bank, parent)
    set_component(bank, spare, divided)
    set_prediction(bank, spare, get_prediction(bank, parent))
    set_children(bank, LATE, spare, get_children(bank, LATE, parent))
    set_children(bank, LATE, parent, DensityTerms(1e-300, 0.0, 0.0))
    if evicted.weight > 0.0:
        metric, nearest, shortest = inverse(divided.covariance), 0, math.inf
        for lane in range(components):
            _update_now(bank, lane)
            offset = moved5(get_component(bank, lane).state, -1.0, evicted.state)
            distance = dot5(offset, times(metric, offset))
            if distance < shortest:
                nearest, shortest = lane, distance
        set_component(bank, nearest, merge(get_component(bank, nearest), evicted))


@compiled
def _update_now(bank: Array, lane: int) -> None:
    """Update one lane ahead of the others, and leave it children that change nothing."""
    _update(bank[lane:], 1, 1.0)
    set_children(bank, PROMPT, lane, DensityTerms(0.0, 0.0, 0.0))
    set_children(bank, LATE, lane, DensityTerms(1.0, 0.0, 0.0))


@inline
def _filter_block(
    chosen: ChosenHits,
    first: int,
    end: int,
    state: Five,
    covariance: Matrix,
    information: Matrix,
    kappa: float,
    gaussians: Array,
) -> tuple[Matrix, Five]:
    """Hold several hits against one state. Return the information C⁻¹ after the updates with
    their merged children, and the score that moves the state."""
    hits, total_score = chosen.measurements, ZERO_VECTOR
    for hit in range(first, end):
        innovation, gradient = residual_and_gradient(hits, hit, state, kappa)
        prediction = predict(covariance, innovation, gradient)
        children = children_weight(prediction, gaussians, chosen.hit_class[hit], 0, N_GAUSSIANS)
        noise = 1.0 / hits.signal_over_noise_ns[hit]
        score, curvature = score_and_curvature(with_noise(children, noise))
        curvature = min(curvature, _MOST_BLOCK_LOSS / (prediction.variance * (end - first)))
        # Woodbury's identity turns the update of C into one of its inverse.
        sharpening = 1.0 / (1.0 + curvature * prediction.variance)
        information = plus_outer(information, -curvature * sharpening, gradient)
        total_score = moved5(total_score, score * sharpening, gradient)
    return information, total_score
