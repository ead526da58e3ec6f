"""The maximum-likelihood baseline, after the ANTARES chain (Heijboer's AAFit).

Nine starts, the prefit and tilted and shifted copies of it, each go through the M-estimator and
then maximise the likelihood of the residuals, background included, by Newton's method with
analytic derivatives. The hits and their densities are those that `gsf` gets.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import sum_of_logs, unsigned
from nemo_reco._support.symmetric5 import (
    ZERO_MATRIX,
    ZERO_VECTOR,
    Five,
    Matrix,
    blend,
    diagonal,
    dot5,
    inverse,
    load_matrix,
    load_vector,
    moved5,
    plus_outer,
    store,
    times,
)
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.hit_selection import ChosenHits
from nemo_reco.reconstruction.track.m_estimator import anneal, copy_best
from nemo_reco.reconstruction.track.measurements import Measurements, part_of, residual_and_gradient
from nemo_reco.reconstruction.track.problem import VAGUE_INFORMATION, Fits, Problem, hits_of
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
from nemo_reco.response.smooth import smooth_table, smooth_terms
from nemo_reco.response.tables import HEIGHT, MEAN, PRECISION

_CONVERGED = 0.01
"""The gain in log-likelihood that a further step would bring."""
_START_HITS, _START_SIGMA_NS, _START_STEPS = 96, 150.0, 12
"""For the M-estimator that brings in a tilted or shifted start."""
_STRIDE = 256
"""Hits are taken in runs of this many, their mixtures side by side for the vector unit."""
_PER_RUN = 3 * N_GAUSSIANS * _STRIDE


class _Buffers(NamedTuple):
    mixtures: Array
    likelihood_ratios: Array
    best: Measurements
    smooth: Array
    """The `smooth_table`; empty if the mixtures are used."""


def fit(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    own, fits = settings.likelihood, Fits.blank(problem)
    tilt, shift = math.sin(math.radians(own.start_angle_deg)), own.start_shift_m
    along_x, along_y, _, towards_x, towards_y = np.diag([shift, shift, 0.0, tilt, tilt])
    moves = np.array([towards_x, along_x, towards_y, along_y])
    starts = np.concatenate([np.zeros((1, 5)), moves, -moves])[: own.starts]
    runs = int(np.diff(problem.offsets).max(initial=0)) // _STRIDE + 1
    smooth = smooth_densities(model, settings)
    buffers = _Buffers(
        np.empty(runs * _PER_RUN),
        np.empty(_STRIDE),
        Measurements.empty(_START_HITS, np.float32),
        smooth,
    )
    _fit_all(problem, problem.mixtures.gaussians, starts, own.iterations, buffers, fits)
    return fits


def smooth_densities(model: ResponseModel, settings: ReconstructionSettings) -> Array:
    """Empty if the mixtures are to be used."""
    return smooth_table(model) if settings.likelihood.density == "smooth" else np.zeros((0, 0, 3))


@lean_kernel
def _fit_all(
    problem: Problem,
    gaussians: Array,
    starts: Array,
    iterations: int,
    buffers: _Buffers,
    fits: Fits,
) -> None:
    for row in range(len(fits.state)):
        hits, best = hits_of(problem, row), -math.inf
        expected = load_matrix(problem.information[row], 0)
        _lay_out_mixtures(hits.hit_class, gaussians, buffers.mixtures)
        for index in range(len(starts)):
            start = load_vector(starts[index], 0)
            if index > 0:
                count = copy_best(hits.measurements, buffers.best)
                start = anneal(
                    buffers.best, count, start, problem.kappa, _START_SIGMA_NS, _START_STEPS
                )
            state, value, information = _maximise(
                hits, start, expected, problem.kappa, iterations, buffers
            )
            if value > best:
                best = value
                store(fits.state[row], 0, state)
                store(fits.covariance[row], 0, _damped_inverse(information, expected, 0.0))


@inline
def _lay_out_mixtures(hit_class: Array, gaussians: Array, mixtures: Array) -> None:
    for hit in range(len(hit_class)):
        at = hit // _STRIDE * _PER_RUN + hit % _STRIDE
        for quantity in (HEIGHT, MEAN, PRECISION):
            for k in range(N_GAUSSIANS):
                mixtures[at + (quantity * N_GAUSSIANS + k) * _STRIDE] = gaussians[
                    hit_class[hit], quantity, k
                ]


@compiled
def _maximise(
    hits: ChosenHits,
    state: Five,
    expected: Matrix,
    kappa: float,
    iterations: int,
    buffers: _Buffers,
) -> tuple[Five, float, Matrix]:
    """Levenberg-Marquardt, damped with the expected information."""
    best, value, score, information, damping = state, -math.inf, ZERO_VECTOR, ZERO_MATRIX, 0.0
    for _ in range(iterations):
        trial, trial_score, trial_information = _evaluate(hits, state, kappa, buffers)
        if trial > value:
            best, value, score, information = state, trial, trial_score, trial_information
            damping *= 0.3
        else:
            damping = 4.0 * damping + 0.5
        step = times(_damped_inverse(information, expected, damping), score)
        state = moved5(best, 1.0, step)
        if not 0.5 * dot5(step, score) > _CONVERGED:
            return state, value, information
    return state if damping == 0.0 else best, value, information


@compiled
def _damped_inverse(information: Matrix, expected: Matrix, damping: float) -> Matrix:
    """With more damping than asked for, where that is needed to make it positive definite."""
    result = inverse(blend(1.0, information, damping, expected))
    while math.isnan(result[0]) and damping < 1e3:
        damping = 3.0 * damping + 0.5
        result = inverse(blend(1.0, information, damping, expected))
    return result


@compiled
def _evaluate(
    hits: ChosenHits, state: Five, kappa: float, buffers: _Buffers
) -> tuple[float, Five, Matrix]:
    """The log-likelihood, its gradient (the score), and minus its second derivatives."""
    value, score, information = 0.0, ZERO_VECTOR, diagonal(VAGUE_INFORMATION)
    for first in range(0, len(hits.hit_class), _STRIDE):
        if len(buffers.smooth):
            score, information = _add_run(
                hits, first, state, kappa, score, information, buffers, True
            )
        else:
            score, information = _add_run(
                hits, first, state, kappa, score, information, buffers, False
            )
        value += sum_of_logs(buffers.likelihood_ratios[: len(hits.hit_class) - first])
    return value, score, information


@inline
def _add_run(
    hits: ChosenHits,
    first: int,
    state: Five,
    kappa: float,
    score: Five,
    information: Matrix,
    buffers: _Buffers,
    is_smooth: bool,
) -> tuple[Five, Matrix]:
    """Inlined once for each kind of density, so that the mixtures' loop has no branch."""
    run = part_of(hits.measurements, first, first + _STRIDE)
    mixtures = buffers.mixtures[first // _STRIDE * _PER_RUN :]
    for i in range(len(run.time)):
        residual, gradient = residual_and_gradient(run, i, state, kappa)
        if is_smooth:
            terms = smooth_terms(buffers.smooth, hits.hit_class[first + i], residual)
        else:
            terms = _mixture_terms(mixtures, i, residual)
        scale = run.signal_over_noise_ns[i]  # in units of the noise, which spares a division
        ratio = with_noise(scaled(terms, scale), 1.0)
        buffers.likelihood_ratios[i] = ratio.density
        own_score, curvature = score_and_curvature(ratio)
        score = moved5(score, own_score, gradient)
        information = plus_outer(information, -curvature, gradient)
    return score, information


@inline
def _mixture_terms(mixtures: Array, hit: int, residual: float) -> DensityTerms:
    total = DensityTerms(0.0, 0.0, 0.0)
    for k in range(N_GAUSSIANS):
        height = mixtures[unsigned((HEIGHT * N_GAUSSIANS + k) * _STRIDE + hit)]
        mean = mixtures[unsigned((MEAN * N_GAUSSIANS + k) * _STRIDE + hit)]
        precision = mixtures[unsigned((PRECISION * N_GAUSSIANS + k) * _STRIDE + hit)]
        total = summed(total, gaussian_terms(height, residual - mean, precision))
    return total
