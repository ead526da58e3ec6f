"""The calibration of a method's errors: ln of each factor is linear in the track's features.

A model file holds the coefficients in the order of these fields, so changing one needs a new model
format version.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array


class ErrorFactors(NamedTuple):
    """What a fit's own errors are multiplied by, for each track."""

    position: Array
    time: Array
    direction: Array
    radius: Array
    """For ``angular_error``."""


class ErrorFeatures(NamedTuple):
    """For each track. The scales only keep them all near one."""

    constant: Array
    log_brightness: Array
    """log₁₀. The next three are its excess over that of 5, 32 and 316, and let the line bend."""
    log_brightness_above_5: Array
    log_brightness_above_32: Array
    log_brightness_above_316: Array
    log_radius: Array
    """log₁₀ of the fit's own 68% radius over 0.1°."""
    log_radius_if_positive: Array
    log_radius_by_log_brightness: Array
    inverse_root_hits: Array
    inverse_strings: Array
    log_ratio_per_hit: Array
    is_bundle: Array
    from_above: Array
    """0 for a track that goes up, rising to 1 at 12° above the horizon."""
    from_above_by_log_radius: Array


ERROR_SCALE_SHAPE = len(ErrorFactors._fields), len(ErrorFeatures._fields)


def error_factors(coefficients: Array | None, features: ErrorFeatures) -> ErrorFactors:
    """All are one for a method that the model has no coefficients for."""
    known = np.zeros(ERROR_SCALE_SHAPE) if coefficients is None else coefficients
    return ErrorFactors(*np.exp((np.column_stack(features)[:, None] * known).sum(axis=-1)).T)
