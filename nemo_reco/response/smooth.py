"""The residual densities without a parametrisation, tabulated with their derivatives."""

from functools import lru_cache

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.lanes import Lanes, floor, take
from nemo_reco.kernels.numerics import clip
from nemo_reco.response.classes import (
    EARLIEST_NS,
    LATEST_NS,
    N_KINDS,
    N_PLACES,
    RESIDUAL_CENTRES_NS,
)
from nemo_reco.response.model import ResponseModel

_STEP_NS = 0.5
_NODES_NS = np.arange(EARLIEST_NS, LATEST_NS, _STEP_NS)
_N_NODES = len(_NODES_NS)
_N_SHAPES = N_KINDS * N_PLACES


@lru_cache(maxsize=2)
def smooth_table(model: ResponseModel) -> Array:
    """By class (of kind and place) and residual: the density, and its first two derivatives by
    the expected time. A spline through the logarithms keeps the density positive."""
    from scipy.interpolate import CubicSpline

    log_density = np.log(model.smooth_density).reshape(-1, len(RESIDUAL_CENTRES_NS))
    spline = CubicSpline(RESIDUAL_CENTRES_NS, log_density, axis=1, bc_type="clamped")
    grid = _NODES_NS.clip(*RESIDUAL_CENTRES_NS[[0, -1]])
    density, slope, curvature = np.exp(spline(grid)), spline(grid, 1), spline(grid, 2)
    terms = [density, -density * slope, density * (slope**2 + curvature)]
    return np.stack(terms, axis=-1).astype(np.float32).ravel()


@inline
def smooth_density(table: Array, hit_class: Lanes, residual_ns: Lanes) -> tuple[Lanes, ...]:
    """With its two derivatives, from the nearest node by a Taylor series."""
    steps = clip((residual_ns - EARLIEST_NS) / _STEP_NS + 0.5, 0.0, _N_NODES - 1.0)
    shape = hit_class - _N_SHAPES * floor((hit_class + 0.5) / _N_SHAPES)
    at = 3.0 * (shape * _N_NODES + floor(steps))
    earlier_ns = (floor(steps) + 0.5 - steps) * _STEP_NS
    density, first, second = take(table, at), take(table, at + 1.0), take(table, at + 2.0)
    density += earlier_ns * (first + 0.5 * earlier_ns * second)
    return density, first + earlier_ns * second, second
