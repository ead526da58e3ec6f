"""`likelihood` in a detector that is not perfectly known: the `offsets` are fitted with the track.

From the best of the nine starts, Newton's method maximises the same likelihood times the offsets'
prior. Each step's linear system is solved by going once through the chain of the offsets.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.symmetric5 import (
    ZERO_VECTOR,
    Five,
    Matrix,
    blend,
    diagonal,
    dot5,
    inverse,
    load_matrix,
    load_vector,
    store,
)
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.fitters import likelihood
from nemo_reco.reconstruction.track.fitters.equations import Component, update
from nemo_reco.reconstruction.track.fitters.offsets import (
    Listed,
    OffsetPrior,
    Offsets,
    delay_of,
    expected_delay,
    list_offsets,
    predict_delay,
    reset_offsets,
    update_offsets,
    weigh_modules,
)
from nemo_reco.reconstruction.track.hit_selection import ChosenHits
from nemo_reco.reconstruction.track.measurements import residual_and_gradient
from nemo_reco.reconstruction.track.problem import (
    VAGUE_INFORMATION,
    Fits,
    Problem,
    hits_of,
)
from nemo_reco.response.density_terms import (
    DensityTerms,
    gaussian_terms,
    scaled,
    score_and_curvature,
    summed,
    with_noise,
)
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.network import N_GAUSSIANS
from nemo_reco.response.smooth import smooth_terms
from nemo_reco.response.tables import HEIGHT, MEAN, PRECISION

_CONVERGED = 0.01
"""The gain in log-likelihood of the last step."""
_LEAST_WEIGHT = 0.5
"""Of a hit's weight in expectation maximisation. With at least half of it, no step loses."""


class _Buffers(NamedTuple):
    gaussians: Array
    smooth: Array
    offsets: Offsets
    delay: Array
    """By module: τ at the present parameters."""
    weight: Array
    weighted: Array
    """By module: its hits as one Gaussian measurement of τ."""


def fit(
    problem: Problem, prior: OffsetPrior, model: ResponseModel, settings: ReconstructionSettings
) -> tuple[Fits, Array]:
    """And the covariance that a perfect detector would give."""
    fits, own = likelihood.fit(problem, model, settings), settings.likelihood
    buffers = _Buffers(
        problem.mixtures.gaussians,
        likelihood.smooth_densities(model, settings),
        Offsets.sized_for(prior),
        *np.empty((3, len(prior.module_mean))),
    )
    perfect = fits.covariance.copy()
    _fit_all(problem, prior, own.iterations, buffers, fits)
    return Fits(fits.state, perfect + fits.covariance), perfect


@lean_kernel
def _fit_all(
    problem: Problem, prior: OffsetPrior, iterations: int, buffers: _Buffers, fits: Fits
) -> None:
    for track in range(len(fits.state)):
        listed = list_offsets(buffers.offsets, prior, problem, track)
        state, modules = load_vector(fits.state[track], 0), buffers.offsets.modules
        reset_offsets(buffers.offsets, prior, listed)
        _move_delays(buffers, prior, modules[: listed.n_modules], state)
        for _ in range(iterations):
            _linearise(hits_of(problem, track), state, problem.kappa, buffers)
            state = _solve(buffers, prior, listed).state
            if not _move_delays(buffers, prior, modules[: listed.n_modules], state) > _CONVERGED:
                break
        store(fits.state[track], 0, state)
        store(fits.covariance[track], 0, _widening(problem, track, prior, listed, buffers))


@inline
def _widening(
    problem: Problem, track: int, prior: OffsetPrior, listed: Listed, buffers: _Buffers
) -> Matrix:
    """What the offsets add to the covariance, by the hits' Fisher information. With so many
    parameters, the curvature at the maximum would promise too much."""
    weigh_modules(problem, track, buffers.weight)
    perfect = inverse(load_matrix(problem.information[track], 0))
    return blend(1.0, _solve(buffers, prior, listed).covariance, -1.0, perfect)


@compiled
def _linearise(chosen: ChosenHits, state: Five, kappa: float, buffers: _Buffers) -> None:
    for module in chosen.module:
        buffers.weight[module] = buffers.weighted[module] = 0.0
    for hit in range(len(chosen.module)):
        module, hit_class = chosen.module[hit], chosen.hit_class[hit]
        residual, _ = residual_and_gradient(chosen.measurements, hit, state, kappa)
        residual += dot5(load_vector(buffers.offsets.gradient[module], 0), state)
        residual -= buffers.delay[module]
        terms, precision = _terms_and_precision(buffers.gaussians, hit_class, residual)
        if len(buffers.smooth):
            terms = smooth_terms(buffers.smooth, hit_class, residual)
        scale = chosen.measurements.signal_over_noise_ns[hit]
        ratio = with_noise(scaled(terms, scale), 1.0)
        score, curvature = score_and_curvature(ratio)
        is_light = 1.0 - 1.0 / ratio.density
        weight = max(-curvature, _LEAST_WEIGHT * precision * is_light)
        buffers.weight[module] += weight
        buffers.weighted[module] += weight * buffers.delay[module] + score


@inline
def _terms_and_precision(
    gaussians: Array, hit_class: int, residual: float
) -> tuple[DensityTerms, float]:
    """And the Gaussians' mean precision, by their shares of the density."""
    total, weighted = DensityTerms(0.0, 0.0, 0.0), 0.0
    for k in range(N_GAUSSIANS):
        offset, precision = (
            residual - gaussians[hit_class, MEAN, k],
            gaussians[hit_class, PRECISION, k],
        )
        terms = gaussian_terms(gaussians[hit_class, HEIGHT, k], offset, precision)
        total, weighted = summed(total, terms), weighted + terms.density * precision
    return total, weighted / total.density


@compiled
def _solve(buffers: _Buffers, prior: OffsetPrior, listed: Listed) -> Component:
    offsets, fitted = (
        buffers.offsets,
        Component(1.0, ZERO_VECTOR, inverse(diagonal(VAGUE_INFORMATION))),
    )
    reset_offsets(offsets, prior, listed)
    for module in offsets.modules[: listed.n_modules]:
        string, weight = prior.module_string[module], buffers.weight[module]
        delay = delay_of(offsets, module, string)
        excess = buffers.weighted[module] - weight * expected_delay(
            offsets, module, delay, fitted.state
        )
        prediction = predict_delay(offsets, module, delay, fitted.covariance, 0.0)
        shrink = 1.0 / (1.0 + weight * prediction.variance)
        fitted = update(fitted, prediction, 1.0, shrink * excess, -shrink * weight)
        update_offsets(offsets, module, string, delay, weight, buffers.weighted[module])
    return fitted


@compiled
def _move_delays(buffers: _Buffers, prior: OffsetPrior, modules: Array, state: Five) -> float:
    """To those of the solution. Return about what that gains in log-likelihood."""
    gain = 0.0
    for module in modules:
        delay = delay_of(buffers.offsets, module, prior.module_string[module])
        new = expected_delay(buffers.offsets, module, delay, state)
        gain += 0.5 * buffers.weight[module] * (new - buffers.delay[module]) ** 2
        buffers.delay[module] = new
    return gain
