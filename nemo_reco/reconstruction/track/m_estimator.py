"""A robust fit for the search, annealed from wide residuals to narrow ones.

Each measurement is the muon's, with a residual from Student's t with two degrees of freedom (wider
on the late side), or noise. Reweighted least squares maximises that likelihood. The
measurements and their sums have single precision.
"""

import math

import numpy as np

from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import SINGLE_LANES, f32, quick_log
from nemo_reco._support.symmetric5 import (
    Five,
    Matrix,
    blend,
    diagonal,
    diagonal_of,
    inverse,
    moved5,
    plus_outer,
    times,
)
from nemo_reco.cherenkov import State, tilt_of
from nemo_reco.reconstruction.track.measurements import Measurements, residual_and_gradient

_LATE_WIDENING = 3.0
"""On the variance."""
_T_HEIGHT = 0.37
"""Normalises that lopsided density: 1/(1 + √3)."""
_T_WEIGHT = 3.0
"""The degrees of freedom plus one, in the weight of a residual."""
_LEVER_M = 250.0
"""The start's error doubles this far along the track."""
_COOLING = 0.6
"""On the annealing σ, at every step."""
_STEP_LIMIT = (1 / 30.0**2, 1 / 30.0**2, 1 / 200.0**2, 1 / 0.2**2, 1 / 0.2**2)
"""Inverse variances that keep a step modest in whatever the hits leave open."""
_LARGEST_TILT = 0.9
_NO_INFORMATION: Matrix = (f32(0),) * 15
_NO_SCORE: Five = (f32(0),) * 5


@compiled
def anneal(
    hits: Measurements,
    count: int,
    state: State,
    kappa: float,
    annealing_sigma_ns: float,
    steps: int,
) -> State:
    """Fit the first `count` from a start. The annealing σ widens each residual, and shrinks."""
    for _ in range(steps):
        information, score = _normal_equations(hits, count, state, kappa, annealing_sigma_ns)
        stepped = moved5(state, 1.0, times(inverse(information), score))
        if not tilt_of(stepped) < _LARGEST_TILT:
            break
        state, annealing_sigma_ns = stepped, _COOLING * annealing_sigma_ns
    return state


@compiled
def rough_angular_error(hits: Measurements, count: int, state: State, kappa: float) -> float:
    """Radians: the errors of the two tilts, added in quadrature."""
    information, _ = _normal_equations(hits, count, state, kappa, 0.0)
    _, _, _, ux_variance, uy_variance = diagonal_of(inverse(information))
    return math.sqrt(ux_variance + uy_variance)


@compiled
def rough_log_ratio(hits: Measurements, count: int, state: State, kappa: float) -> float:
    """The log-likelihood of a track over that of noise alone."""
    total = f32(0)
    for row in range(count):
        residual, _ = residual_and_gradient(hits, row, _single(state), f32(kappa))
        odds, _ = _odds_and_precision(residual, hits.variance[row], hits.signal_over_noise_ns[row])
        total += quick_log(f32(1) + odds)
    return np.float64(total)


@inline
def _single(state: State) -> State:
    return f32(state[0]), f32(state[1]), f32(state[2]), f32(state[3]), f32(state[4])


@compiled
def copy_best(hits: Measurements, best: Measurements) -> int:
    """The first, as far as there is room. Return their `padded` number."""
    count = min(len(hits.x), len(best.x))
    for row in range(count):
        best.x[row], best.y[row], best.z[row] = hits.x[row], hits.y[row], hits.z[row]
        best.time[row], best.variance[row] = hits.time[row], hits.variance[row]
        best.signal_over_noise_ns[row] = hits.signal_over_noise_ns[row]
    return padded(best, count)


@inline
def padded(hits: Measurements, count: int) -> int:
    """Add weightless rows up to a whole number of vector registers, whose sums are quickest."""
    while count % SINGLE_LANES and count < len(hits.x):
        hits.x[count] = hits.y[count] = hits.z[count] = hits.variance[count] = 1.0
        hits.time[count] = hits.signal_over_noise_ns[count] = 0.0
        count += 1
    return count


@inline
def _odds_and_precision(
    residual: float, variance: float, signal_over_noise_ns: float
) -> tuple[float, float]:
    """The density is proportional to σ²·(σ² + r²)^(−3/2), and the precision is 1/(σ² + r²)."""
    root = f32(1) / math.sqrt(variance + residual * residual * _narrowing(residual))
    return f32(_T_HEIGHT) * signal_over_noise_ns * variance * root * root * root, root * root


@inline
def _narrowing(residual: float) -> float:
    return f32(1 / _LATE_WIDENING) if residual > f32(0) else f32(1)


@compiled
def _normal_equations(
    hits: Measurements, count: int, state: State, kappa: float, annealing_sigma_ns: float
) -> tuple[Matrix, Five]:
    information, score, added = _NO_INFORMATION, _NO_SCORE, f32(annealing_sigma_ns**2)
    for row in range(count):
        residual, gradient = residual_and_gradient(hits, row, _single(state), f32(kappa))
        growth = f32(1) + hits.z[row] * hits.z[row] * f32(3 / _LEVER_M**2)
        variance = hits.variance[row] + added * growth
        odds, precision = _odds_and_precision(residual, variance, hits.signal_over_noise_ns[row])
        weight = f32(_T_WEIGHT) * odds / (f32(1) + odds) * precision * _narrowing(residual)
        information = plus_outer(information, weight, gradient)
        score = moved5(score, weight * residual, gradient)
    return blend(1.0, information, 1.0, diagonal(_STEP_LIMIT)), score
