"""The residual densities without a parametrisation, tabulated with their derivatives."""

from functools import lru_cache

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import inline
from nemo_reco.response.classes import EARLIEST_NS, LATEST_NS, RESIDUAL_CENTRES_NS
from nemo_reco.response.density_terms import DensityTerms
from nemo_reco.response.model import ResponseModel

_STEP_NS = 0.5


@lru_cache(maxsize=2)
def smooth_table(model: ResponseModel) -> Array:
    """By class (of kind and place) and residual: the density, and its first two derivatives by
    the expected time. A spline through the logarithms keeps the density positive."""
    from scipy.interpolate import CubicSpline

    log_density = np.log(model.smooth_density).reshape(-1, len(RESIDUAL_CENTRES_NS))
    spline = CubicSpline(RESIDUAL_CENTRES_NS, log_density, axis=1, bc_type="clamped")
    grid = np.arange(EARLIEST_NS, LATEST_NS, _STEP_NS).clip(*RESIDUAL_CENTRES_NS[[0, -1]])
    density, slope, curvature = np.exp(spline(grid)), spline(grid, 1), spline(grid, 2)
    return np.ascontiguousarray(
        np.stack([density, -density * slope, density * (slope**2 + curvature)], axis=-1)
    )


@inline
def smooth_terms(table: Array, hit_class: int, residual_ns: float) -> DensityTerms:
    """From the nearest node, by a Taylor series."""
    steps = (residual_ns - EARLIEST_NS) / _STEP_NS + 0.5
    if not 0.0 <= steps < table.shape[1]:
        return DensityTerms(0.0, 0.0, 0.0)
    row, node = hit_class % len(table), int(steps)
    density, first, second = table[row, node, 0], table[row, node, 1], table[row, node, 2]
    earlier_ns = (node + 0.5 - steps) * _STEP_NS
    density += earlier_ns * (first + 0.5 * earlier_ns * second)
    return DensityTerms(density, first + earlier_ns * second, second)
