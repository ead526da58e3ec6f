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
from nemo_reco._support.numerics import gaussian_factor, sum_of_logs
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
from nemo_reco.cherenkov import arrival_and_gradient
from nemo_reco.reconstruction.m_estimator import anneal
from nemo_reco.reconstruction.selection import Chosen
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.starts import VAGUE_INFORMATION, Fits, Problem, hits_of
from nemo_reco.response.model import ResponseModel, kernel_tables
from nemo_reco.response.smooth import smooth_table, smooth_terms
from nemo_reco.response.tables import HEIGHT, MEAN, N_GAUSSIANS, PRECISION

_CONVERGED = 0.01
"""The gain in log-likelihood that a further step would bring."""
_START_HITS = 100
_STRIDE = 256
"""Hits are taken in runs of this many, their mixtures side by side for the vector unit."""
_PER_RUN = 3 * N_GAUSSIANS * _STRIDE


class _Work(NamedTuple):
    mixtures: Array
    density: Array
    smooth: Array
    """The `smooth_table`; empty if the mixtures are used."""


def fit(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    own, fits = settings.likelihood, Fits.blank(problem)
    tilt, shift = math.sin(math.radians(own.start_angle_deg)), own.start_shift_m
    moves = np.diag([shift, shift, 0.0, tilt, tilt])[[3, 0, 4, 1]]
    starts = np.concatenate([np.zeros((1, 5)), moves, -moves])[: own.starts]
    runs = int(np.diff(problem.offsets).max(initial=0)) // _STRIDE + 1
    smooth = smooth_table(model) if own.density == "smooth" else np.zeros((0, 0, 3))
    work = _Work(np.empty(runs * _PER_RUN), np.empty(_STRIDE), smooth)
    _fit_all(problem, kernel_tables(model).gaussians, starts, own.iterations, work, fits)
    return fits


@lean_kernel
def _fit_all(
    problem: Problem, gaussians: Array, starts: Array, iterations: int, work: _Work, fits: Fits
) -> None:
    for row in range(len(problem.frame)):
        hits, best = hits_of(problem, row), -math.inf
        expected = load_matrix(problem.information[row], 0)
        _lay_out_mixtures(hits.hit_class, gaussians, work.mixtures)
        for index in range(len(starts)):
            start = load_vector(starts[index], 0)
            if index > 0:
                count = min(len(hits.hit_class), _START_HITS)
                start = anneal(hits.points, count, start, problem.kappa, 150.0, 12)
            state, value, curvature = _maximise(
                hits, start, expected, problem.kappa, iterations, work
            )
            if value > best:
                best = value
                store(fits.state[row], 0, state)
                store(fits.covariance[row], 0, _damped_inverse(curvature, expected, 0.0))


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
    hits: Chosen, state: Five, expected: Matrix, kappa: float, iterations: int, work: _Work
) -> tuple[Five, float, Matrix]:
    """Levenberg-Marquardt, damped with the expected information."""
    best, value, slope, curvature, damping = state, -math.inf, ZERO_VECTOR, ZERO_MATRIX, 0.0
    for _ in range(iterations):
        trial, trial_slope, trial_curvature = _evaluate(hits, state, kappa, work)
        if trial > value:
            best, value, slope, curvature = state, trial, trial_slope, trial_curvature
            damping *= 0.3
        else:
            damping = 4.0 * damping + 0.5
        step = times(_damped_inverse(curvature, expected, damping), slope)
        state = moved5(best, 1.0, step)
        if not 0.5 * dot5(step, slope) > _CONVERGED:
            return state, value, curvature
    return state if damping == 0.0 else best, value, curvature


@compiled
def _damped_inverse(curvature: Matrix, expected: Matrix, damping: float) -> Matrix:
    """With more damping than asked for, where that is needed to make it positive definite."""
    result = inverse(blend(1.0, curvature, damping, expected))
    while math.isnan(result[0]) and damping < 1e3:
        damping = 3.0 * damping + 0.5
        result = inverse(blend(1.0, curvature, damping, expected))
    return result


@compiled
def _evaluate(hits: Chosen, state: Five, kappa: float, work: _Work) -> tuple[float, Five, Matrix]:
    """The log-likelihood, its gradient, and minus its second derivatives."""
    value, slope, curvature = 0.0, ZERO_VECTOR, diagonal(VAGUE_INFORMATION)
    for first in range(0, len(hits.hit_class), _STRIDE):
        if len(work.smooth):
            slope, curvature = _add_run(hits, first, state, kappa, slope, curvature, work, True)
        else:
            slope, curvature = _add_run(hits, first, state, kappa, slope, curvature, work, False)
        value += sum_of_logs(work.density[: len(hits.hit_class) - first])
    return value, slope, curvature


@inline
def _add_run(
    hits: Chosen,
    first: int,
    state: Five,
    kappa: float,
    slope: Five,
    curvature: Matrix,
    work: _Work,
    is_smooth: bool,
) -> tuple[Five, Matrix]:
    """Inlined once for each kind of density, so that the mixtures' loop has no branch."""
    points, run = hits.points, slice(first, first + _STRIDE)
    x, y, z, time, contrast = (
        points.x[run],
        points.y[run],
        points.z[run],
        points.time[run],
        points.contrast[run],
    )
    mixtures = work.mixtures[first // _STRIDE * _PER_RUN :]
    for i in range(len(x)):
        expected, gradient = arrival_and_gradient(state, x[i], y[i], z[i], kappa)
        if is_smooth:
            density, pull, bend = smooth_terms(
                work.smooth, hits.hit_class[first + i], time[i] - expected
            )
        else:
            density, pull, bend = _mixture_terms(mixtures, i, time[i] - expected)
        work.density[i] = 1.0 + contrast[i] * density
        share = contrast[i] / work.density[i]
        slope = moved5(slope, share * pull, gradient)
        curvature = plus_outer(curvature, (share * pull) ** 2 - share * bend, gradient)
    return slope, curvature


@inline
def _mixture_terms(mixtures: Array, hit: int, residual: float) -> tuple[float, float, float]:
    """The density, and its first two derivatives by the expected time."""
    density, pull, bend = 0.0, 0.0, 0.0
    for k in range(N_GAUSSIANS):
        precision = mixtures[(PRECISION * N_GAUSSIANS + k) * _STRIDE + hit]
        offset = residual - mixtures[(MEAN * N_GAUSSIANS + k) * _STRIDE + hit]
        slope = offset * precision
        term = mixtures[(HEIGHT * N_GAUSSIANS + k) * _STRIDE + hit] * gaussian_factor(
            offset * slope
        )
        density, pull, bend = (
            density + term,
            pull + term * slope,
            bend + term * (slope * slope - precision),
        )
    return density, pull, bend
