"""Each hit as one Gaussian measurement of its delay, near a given state.

A hit's likelihood over that of noise is 1 + Σ S·f(r), summed over the sources. The slope and the
curvature of its logarithm make the measurement; see `Measured`. It has one gradient H of the
expected time by the state, which of two sources is their mean.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import (
    LANES,
    Block,
    Lanes,
    block,
    in_all_lanes,
    maximum,
    sqrt,
    total,
    where,
)
from nemo_reco.kernels.numerics import quick_log
from nemo_reco.kernels.symmetric6 import Matrix, Six, moved6, plus_outer, scaled6, totals, totals6
from nemo_reco.kernels.vectors import vector_at
from nemo_reco.reconstruction.measurements.table import Measured, Task, mixture
from nemo_reco.reconstruction.sources import arrival_and_gradient
from nemo_reco.response.density_terms import (
    DensityTerms,
    gaussian_terms,
    score_and_curvature,
    summed,
)
from nemo_reco.response.network import N_GAUSSIANS
from nemo_reco.response.smooth import smooth_density
from nemo_reco.response.tables import LINE, Pdf

_LEAST_SHARE = 0.5
"""A hit keeps this share of the precision that it has in expectation maximisation, where its
curvature is less. With at least half of it, no step loses likelihood."""
_LATE_WIDENING = 3.0  # Student's t, of two degrees of freedom, has so much more variance when late
_T_HEIGHT = 1 / (1 + _LATE_WIDENING**0.5)  # normalises it
_LEAST_REMAINDER = 1e-3  # of 1 − precision·variance, when that variance is taken out of a hit's
_LEVER_M = 145.0
"""So far along the track, a start's error has twice the variance."""


class Densities(NamedTuple):
    """How residuals are distributed: by each hit's mixture, unless one of these replaces it."""

    is_robust: bool
    """Student's t about the mixture's peak, as in an M-estimator."""
    smooth: Array
    """The `smooth_table`, for a line; or else empty."""
    added_variance: float
    """In ns², from the detector's calibration."""


def mixtures_with(added_variance: float) -> Densities:
    return Densities(False, np.zeros(0, np.float32), added_variance)


@compiled
def weigh(task: Task, state: Six, densities: Densities, annealing_ns: float) -> tuple[float, Six]:
    """Fill in the hits' work space, and return their log-likelihood ratio and its gradient.

    A hit is judged with its delay taken off, and against a prediction that is earlier by its
    shift and has its cavity's variance. Annealing widens it further.
    """
    hits, setup, zero = task.hits, task.setup, in_all_lanes(0.0)
    zeros: Six = zero, zero, zero, zero, zero, zero
    log_ratio, score = zero, zeros
    for first in range(0, setup.count, LANES):
        rows = block(first)
        lever = hits[Measured.Z, rows] * (annealing_ns / _LEVER_M)
        cavity = hits[Measured.CAVITY, rows]
        blur = cavity + lever * lever + (densities.added_variance + annealing_ns**2)
        ratio, expected = DensityTerms(zero + 1.0, zero, zero, zero), zero
        slope = gradient = zeros
        for kind in range(setup.first_kind, setup.end_kind):
            place = vector_at(hits, Measured.X, rows)
            arrival_ns, by_state = arrival_and_gradient(
                kind, state, setup.flash_m, place, task.optics
            )
            residual_ns = hits[Measured.RESIDUAL + kind, rows] = (
                hits[Measured.TIME, rows] - arrival_ns
            )
            residual_ns += hits[Measured.SHIFT, rows] - hits[Measured.DELAY, rows]
            terms = _terms(hits, rows, kind, residual_ns, blur, densities)
            ratio, slope = summed(ratio, terms), moved6(slope, terms.first, by_state)
            gradient = moved6(gradient, terms.sharpness, by_state)
            information = hits[mixture(kind, Pdf.INFORMATION), rows]
            expected += terms.density * information / (1.0 + information * densities.added_variance)
        (pull, curvature), per_ratio = score_and_curvature(ratio), 1.0 / ratio.density
        gradient = scaled6(gradient, 1.0 / (ratio.sharpness + 1e-30))
        precision = maximum(-curvature, _LEAST_SHARE * ratio.sharpness * per_ratio)
        # The measurement that has this effect on a prediction with the cavity's variance.
        precision = precision / maximum(1.0 - precision * cavity, _LEAST_REMAINDER)
        excess = precision * (cavity * pull - hits[Measured.SHIFT, rows])
        hits[Measured.PULL, rows], hits[Measured.PRECISION, rows] = pull + excess, precision
        hits[Measured.EXPECTED, rows] = expected * per_ratio
        for index in range(6):
            hits[Measured.GRADIENT + index, rows] = gradient[index]
        score = moved6(moved6(score, per_ratio, slope), excess, gradient)
        log_ratio += quick_log(ratio.density)
    return total(log_ratio), totals6(score)


@inline
def _terms(
    hits: Array, rows: Block, kind: int, residual_ns: Lanes, blur: Lanes, densities: Densities
) -> DensityTerms:
    """Of S·f."""
    signal_ns = hits[mixture(kind, Pdf.SIGNAL), rows]
    width_ns = hits[mixture(kind, Pdf.WIDTH), rows]
    if densities.is_robust:
        offset_ns = residual_ns - hits[mixture(kind, Pdf.PEAK), rows]
        return student_terms(signal_ns, offset_ns, width_ns * width_ns + blur)
    if len(densities.smooth) and kind == LINE:
        density, first, second = smooth_density(
            densities.smooth, hits[Measured.HIT_CLASS, rows], residual_ns
        )
        sharpness = signal_ns * density / (width_ns * width_ns + residual_ns * residual_ns)
        return DensityTerms(signal_ns * density, signal_ns * first, signal_ns * second, sharpness)
    zero = in_all_lanes(0.0)
    terms = DensityTerms(zero, zero, zero, zero)
    for k in range(N_GAUSSIANS):
        weight = signal_ns * hits[mixture(kind, Pdf.WEIGHT + k), rows]
        offset_ns = residual_ns - hits[mixture(kind, Pdf.MEAN + k), rows]
        variance = hits[mixture(kind, Pdf.VARIANCE + k), rows] + blur
        terms = summed(terms, gaussian_terms(weight, offset_ns, variance))
    return terms


@inline
def student_terms(weight: Lanes, offset_ns: Lanes, variance: Lanes) -> DensityTerms:
    """Its curvature is left out, so that the fit is one of reweighted least squares."""
    narrowing = where(offset_ns > 0.0, 1 / _LATE_WIDENING, 1.0)
    squared = 1.0 / (variance + narrowing * offset_ns * offset_ns)
    density = _T_HEIGHT * weight * variance * squared * sqrt(squared)
    precision = 3.0 * narrowing * squared  # one more than the degrees of freedom
    score = precision * offset_ns
    sharpness = density * precision * (1 / _LEAST_SHARE)
    return DensityTerms(density, density * score, density * score * score, sharpness)


@compiled
def summed_information(task: Task, precision: int, less_variance: float) -> Matrix:
    """Σ w·Hᵀ·H, with w the hits' precision or their expected one, and each 1/w made less."""
    zero = in_all_lanes(0.0)
    three = zero, zero, zero
    information: Matrix = three + three + three + three + three + three + three
    for first in range(0, task.setup.count, LANES):
        weight = task.hits[precision, block(first)]
        weight = weight / maximum(1.0 - weight * less_variance, _LEAST_REMAINDER)
        information = plus_outer(information, weight, gradient_at(task.hits, block(first)))
    return totals(information)


@inline
def gradient_at(hits: Array, rows: Block | int) -> Six:
    return vector_at(hits, Measured.GRADIENT, rows) + vector_at(hits, Measured.GRADIENT + 3, rows)


@compiled
def forget(task: Task) -> None:
    """Clear what an earlier fit has left in the work space."""
    for first in range(0, task.setup.count, LANES):
        for quantity in (Measured.DELAY, Measured.CAVITY, Measured.SHIFT):
            task.hits[quantity, block(first)] = 0.0
