"""A robust fit for the search, annealed from wide residuals to narrow ones.

Each measurement is the muon's, with a residual from Student's t with two degrees of freedom (wider
on the late side), or noise. Reweighted least squares maximises that likelihood.
"""

import math

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import VECTOR_LANES, sum_of_logs
from nemo_reco._support.symmetric5 import (
    ZERO_VECTOR,
    Five,
    Matrix,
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
def rough_log_ratio(
    hits: Measurements, count: int, state: State, kappa: float, ratios: Array
) -> float:
    """The log-likelihood of a track over that of noise alone. `ratios` is work space."""
    for row in range(count):
        residual, _ = residual_and_gradient(hits, row, state, kappa)
        odds, _ = _odds_and_precision(residual, hits.variance[row], hits.signal_over_noise_ns[row])
        ratios[row] = 1.0 + odds
    return sum_of_logs(ratios[:count])


@inline
def padded(hits: Measurements, count: int) -> int:
    """Add weightless rows up to a whole number of vector registers, whose sums are quickest."""
    while count % VECTOR_LANES and count < len(hits.x):
        hits.x[count] = hits.y[count] = hits.z[count] = hits.variance[count] = 1.0
        hits.time[count] = hits.signal_over_noise_ns[count] = 0.0
        count += 1
    return count


@inline
def _odds_and_precision(
    residual: float, variance: float, signal_over_noise_ns: float
) -> tuple[float, float]:
    """The density is proportional to σ²·(σ² + r²)^(−3/2), and the precision is 1/(σ² + r²)."""
    squared = residual * residual * (1.0 / _LATE_WIDENING if residual > 0.0 else 1.0)
    precision = 1.0 / (variance + squared)
    odds = _T_HEIGHT * signal_over_noise_ns * variance * precision * math.sqrt(precision)
    return odds, precision


@inline
def _normal_equations(
    hits: Measurements, count: int, state: State, kappa: float, annealing_sigma_ns: float
) -> tuple[Matrix, Five]:
    information, score = diagonal(_STEP_LIMIT), ZERO_VECTOR
    for row in range(count):
        residual, gradient = residual_and_gradient(hits, row, state, kappa)
        lever = hits.z[row] * (1.0 / _LEVER_M)
        growth = 1.0 + 3.0 * lever * lever
        variance = hits.variance[row] + annealing_sigma_ns * annealing_sigma_ns * growth
        odds, precision = _odds_and_precision(residual, variance, hits.signal_over_noise_ns[row])
        weight = _T_WEIGHT * odds / (1.0 + odds) * precision
        weight *= 1.0 / _LATE_WIDENING if residual > 0.0 else 1.0
        information = plus_outer(information, weight, gradient)
        score = moved5(score, weight * residual, gradient)
    return information, score
