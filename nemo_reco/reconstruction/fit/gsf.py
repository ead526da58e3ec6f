"""The default Gaussian sum filter: a mixture for each hit, with noise as a component.

The best hits take the steps of De Rosa and Petukhov: prediction, weights, update and reduction; see
`equations`. A hit is one number, so all the children of a component share C·Hᵀ, and any group of
them merges in one update. All do, except where "the light was prompt" and "it was late, or noise"
disagree: that component branches in two. Room is made by merging the lightest, as in algorithm C of
Frühwirth, "Track fitting with non-Gaussian noise". Each component has its own `offsets`.

The merged result is then updated with all hits, again and again, until it rests; see `climb`.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline, lean_kernel
from nemo_reco.kernels.lanes import LANES, block
from nemo_reco.kernels.references import by_reference
from nemo_reco.kernels.symmetric6 import ZEROS, dot6, inverse, load6, moved6, store, times
from nemo_reco.reconstruction.fit.climb import (
    Plan,
    climb,
    expected_information,
    predict_hits,
    store_covariances,
)
from nemo_reco.reconstruction.fit.equations import (
    Component,
    Fits,
    Packed,
    Prediction,
    child_weight,
    first_component,
    load_component,
    merge,
    merge_all,
    predict,
    store_component,
    update,
)
from nemo_reco.reconstruction.fit.offsets import delay_of, has_offsets, reset_links, update_link
from nemo_reco.reconstruction.fit.weights import Densities, forget, mixtures_with, weigh
from nemo_reco.reconstruction.measurements.table import Measured, Problem, Task, mixture, task_of
from nemo_reco.response.density_terms import DensityTerms, score_and_curvature, summed
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.network import N_GAUSSIANS
from nemo_reco.response.tables import Pdf
from nemo_reco.settings.reconstruction import ReconstructionSettings, offset_variances

_N_PROMPT = 2
"""The first Gaussians of a mixture are the narrow ones: its prompt light."""
_LEAST_MERGE_COST = 0.03
"""A component branches if merging its children would cost more, as a share of their weight."""
_MOST_UPDATES = 12  # of the merged result with all hits


class Branching(NamedTuple):
    n_hits: int
    inflation: float
    components: Array
    """Work space, for twice as many as are kept."""
    links: Array
    """Each one's."""

    @classmethod
    def of(cls, problem: Problem, settings: ReconstructionSettings) -> "Branching":
        room, n_links = 2 * settings.gsf.components, problem.setups["n_links"].max(initial=0)
        return cls(
            settings.gsf.branching_hits,
            settings.prior_inflation,
            np.zeros((room, Packed.N_QUANTITIES)),
            np.zeros((room, n_links + 1), problem.links.dtype),
        )


def fit(problem: Problem, model: ResponseModel | None, settings: ReconstructionSettings) -> Fits:
    """It leaves the posterior of the offsets in the problem's links."""
    fits = Fits.blank(len(problem.setups))
    of_module, of_string = offset_variances(settings.calibration_error)
    plan = Plan(_MOST_UPDATES, 0.0, of_string, True)
    _filter_all(problem, mixtures_with(of_module), plan, Branching.of(problem, settings), fits)
    return fits


@lean_kernel
def _filter_all(
    problem: Problem, densities: Densities, plan: Plan, branching: Branching, fits: Fits
) -> None:
    densities, branching = by_reference(densities), by_reference(branching)
    for row in range(len(problem.setups)):
        task = task_of(problem, row)
        _, state, covariance = filter_hit_by_hit(task, densities, plan, branching)
        for first in range(0, task.setup.count, LANES):  # no hit has a share of its own yet
            task.hits[Measured.PRECISION, block(first)] = task.hits[Measured.PULL, block(first)] = (
                0.0
            )
        predict_hits(task, state, covariance, plan)
        state, _ = climb(task, state, densities, plan)
        store(fits.state[row], 0, state)
        store_covariances(task, densities, plan, fits, row)


@compiled
def filter_hit_by_hit(
    task: Task, densities: Densities, plan: Plan, branching: Branching
) -> Component:
    """Linearised at the start. Return the mixture's moments, and leave the heaviest one's links."""
    components, links = branching.components, branching.links
    forget(task)
    weigh(task, ZEROS, densities, 0.0)
    expected = inverse(expected_information(task, plan.string_variance))
    store_component(components[0], first_component(task.setup, branching.inflation, expected))
    count, n_links = 1, len(task.links) if has_offsets(plan.string_variance) else 0
    reset_links(links[0, : n_links + 1], plan.string_variance)
    for hit in range(min(branching.n_hits, task.setup.count)):
        for parent in range(count):
            if _update_or_branch(task, hit, densities, parent, count, n_links, branching):
                count += 1
        count = _reduce(count, n_links, branching)
    weights, heaviest = components[:, Packed.WEIGHT], 0
    for row in range(count):
        heaviest = row if weights[row] > weights[heaviest] else heaviest
    _copy_links(links[heaviest], n_links, task.links)
    return merge_all(components[:count])


@inline
def _update_or_branch(
    task: Task,
    hit: int,
    densities: Densities,
    row: int,
    spare: int,
    n_links: int,
    branching: Branching,
) -> bool:
    """Replace a component by its children. Return whether the late ones took the spare row."""
    parent, links = load_component(branching.components[row]), branching.links
    link = int(task.hits[Measured.LINK, hit]) if n_links else 0
    delay = delay_of(links[row, link], task.hits, hit)
    expected_ns = delay.mean + dot6(delay.slope, parent.state)
    _, variance, cross_covariance = predict(parent.covariance, 0.0, delay.slope)
    prediction = Prediction(-expected_ns, variance + delay.variance, cross_covariance)
    prompt = _children(task, hit, prediction, densities.added_variance, range(_N_PROMPT))
    late = _children(task, hit, prediction, densities.added_variance, range(_N_PROMPT, N_GAUSSIANS))
    late = summed(late, DensityTerms(1.0, 0.0, 0.0, 0.0))  # with noise
    branches = (
        len(links) > 2
        and parent.weight * _merge_cost(prompt, late, prediction.variance) > _LEAST_MERGE_COST
    )
    if branches:
        _copy_links(links[row], n_links + 1, links[spare])
    for child in range(2 if branches else 1):
        children = late if child else prompt if branches else summed(prompt, late)
        target, (score, curvature) = spare if child else row, score_and_curvature(children)
        weight = parent.weight * children.density
        store_component(
            branching.components[target], update(parent, prediction, weight, score, curvature)
        )
        if n_links:  # the one Gaussian measurement that has the effect of the merged children
            sharpening = 1.0 / (1.0 + curvature * prediction.variance)
            precision = -curvature * sharpening
            update_link(
                links[target, link], delay, precision, precision * expected_ns + score * sharpening
            )
    return bool(branches)


@inline
def _children(
    task: Task, hit: int, prediction: Prediction, added_variance: float, gaussians: range
) -> DensityTerms:
    """Their summed weights, over that of noise. The prediction still lacks the hit's residual."""
    hits, children = task.hits, DensityTerms(1e-30, 0.0, 0.0, 0.0)
    for kind in range(task.setup.first_kind, task.setup.end_kind):
        signal_ns = hits[mixture(kind, Pdf.SIGNAL), hit]
        residual_ns = hits[Measured.RESIDUAL + kind, hit]
        for i in gaussians:
            weight = signal_ns * hits[mixture(kind, Pdf.WEIGHT + i), hit]
            mean = hits[mixture(kind, Pdf.MEAN + i), hit]
            variance = hits[mixture(kind, Pdf.VARIANCE + i), hit] + added_variance
            children = summed(
                children, child_weight(prediction, weight, mean - residual_ns, variance)
            )
    return children


@inline
def _merge_cost(prompt: DensityTerms, late: DensityTerms, predicted_variance: float) -> float:
    """How much wider than its two halves the merger of all children would be. This is the
    Kullback-Leibler cost of merging, with σ/σ′ − 1 in place of ln(σ/σ′)."""
    both, cost = summed(prompt, late), 0.0
    merged = 1.0 + predicted_variance * score_and_curvature(both)[1]
    for half in (prompt, late):
        unmerged = 1.0 + predicted_variance * score_and_curvature(half)[1]
        cost += half.density * (math.sqrt(merged / unmerged) - 1.0)
    return float(cost / both.density)


@compiled
def _reduce(count: int, n_links: int, branching: Branching) -> int:
    """Normalise the weights, and merge the lightest into its nearest until few enough are left."""
    components, links = branching.components, branching.links
    weights, weight = components[:, Packed.WEIGHT], 0.0
    for row in range(count):
        weight += weights[row]
    for row in range(count):
        weights[row] /= weight
    while 2 * count > len(components):
        lightest, nearest, shortest = 0, 0, math.inf
        for row in range(count):
            lightest = row if weights[row] < weights[lightest] else lightest
        evicted, count = load_component(components[lightest]), count - 1
        store_component(components[lightest], load_component(components[count]))
        _copy_links(links[count], n_links, links[lightest])
        metric = inverse(evicted.covariance)
        for row in range(count):
            offset = moved6(load6(components[row], Packed.STATE), -1.0, evicted.state)
            distance = dot6(offset, times(metric, offset))
            if distance < shortest:
                nearest, shortest = row, distance
        store_component(components[nearest], merge(load_component(components[nearest]), evicted))
    return count


@compiled
def _copy_links(source: Array, count: int, target: Array) -> None:
    for link in range(count):
        string = target[link].string
        target[link] = source[link]
        target[link].string = string
