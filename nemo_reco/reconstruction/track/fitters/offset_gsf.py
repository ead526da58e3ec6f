"""`gsf` in a detector that is not perfectly known: the state includes the `offsets`.

Each hit takes the same steps, so its children are weighed against a prediction that knows what
the earlier hits have shown of its string and module. They are all merged at once.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import is_number
from nemo_reco._support.symmetric5 import (
    SQUARE,
    UPPER,
    ZERO_VECTOR,
    Matrix,
    blend,
    diagonal,
    dot5,
    inverse,
    load_matrix,
    load_vector,
    store,
    times,
)
from nemo_reco.reconstruction.track.fitters.equations import Component, children_weight, update
from nemo_reco.reconstruction.track.fitters.offset_spread import offset_spread
from nemo_reco.reconstruction.track.fitters.offsets import (
    OffsetPrior,
    Offsets,
    delay_of,
    expected_delay,
    list_offsets,
    predict_delay,
    reset_offsets,
    update_offsets,
)
from nemo_reco.reconstruction.track.measurements import residual_and_gradient
from nemo_reco.reconstruction.track.problem import VAGUE_INFORMATION, Fits, Problem, hits_of
from nemo_reco.response.density_terms import score_and_curvature, with_noise
from nemo_reco.response.network import N_GAUSSIANS


def fit(problem: Problem, prior: OffsetPrior) -> Fits:
    fits, first = Fits.blank(problem), first_information(problem, prior)
    _filter_all(problem, prior, first, Offsets.sized_for(prior), fits)
    return fits


def first_information(problem: Problem, prior: OffsetPrior) -> Array:
    """What the filter starts from, packed. The start itself knew nothing of the offsets."""
    covariance = np.linalg.inv(problem.information[:, SQUARE])
    covariance += offset_spread(problem, prior)[:, SQUARE]
    return np.ascontiguousarray(np.linalg.inv(problem.prior_inflation * covariance)[:, *UPPER])


@lean_kernel
def _filter_all(
    problem: Problem,
    prior: OffsetPrior,
    first: Array,
    offsets: Offsets,
    fits: Fits,
) -> None:
    for track in range(len(fits.state)):
        reset_offsets(offsets, prior, list_offsets(offsets, prior, problem, track))
        _, state, covariance = filter_track(problem, track, prior, first, offsets)
        store(fits.state[track], 0, state)
        store(fits.covariance[track], 0, covariance)


@compiled
def filter_track(
    problem: Problem,
    track: int,
    prior: OffsetPrior,
    first: Array,
    offsets: Offsets,
) -> Component:
    """It leaves the rest of the posterior in `offsets`."""
    chosen, borrowed = hits_of(problem, track), load_matrix(first[track], 0)
    hits, information = chosen.measurements, blend(1.0, borrowed, 1.0, diagonal(VAGUE_INFORMATION))
    fitted = Component(1.0, ZERO_VECTOR, inverse(information))
    for hit in range(len(chosen.module)):
        module, state = chosen.module[hit], fitted.state
        string = prior.module_string[module]
        residual, _ = residual_and_gradient(hits, hit, state, problem.kappa)
        measured = residual + dot5(load_vector(offsets.gradient[module], 0), state)
        delay = delay_of(offsets, module, string)
        expected = expected_delay(offsets, module, delay, state)
        prediction = predict_delay(offsets, module, delay, fitted.covariance, measured - expected)

        children = children_weight(
            prediction, problem.mixtures.gaussians, chosen.hit_class[hit], 0, N_GAUSSIANS
        )
        noise = 1.0 / hits.signal_over_noise_ns[hit]
        score, curvature = score_and_curvature(with_noise(children, noise))

        fitted = update(fitted, prediction, 1.0, score, curvature)
        # The one Gaussian measurement that has the effect of the merged children.
        sharpening = 1.0 / (1.0 + curvature * prediction.variance)
        weight = -curvature * sharpening
        update_offsets(
            offsets, module, string, delay, weight, weight * expected + score * sharpening
        )
    return _without(fitted, borrowed)


@inline
def _without(fitted: Component, borrowed: Matrix) -> Component:
    """The start came from the same hits, so what the filter borrowed of it is given back."""
    information = inverse(fitted.covariance)
    covariance = inverse(blend(1.0, information, -1.0, borrowed))
    # Where the hits tell little, that would throw the track far.
    if not is_number(inverse(blend(1.0, information, -2.0, borrowed))[0]):
        return fitted
    return Component(1.0, times(covariance, times(information, fitted.state)), covariance)
