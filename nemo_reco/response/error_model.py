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
    radius_90: Array
    energy: Array
    """Only fits with a vertex use it."""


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


class VertexFeatures(NamedTuple):
    """As many again, for a fit with a vertex."""

    constant: Array
    log_radius: Array
    log_radius_if_positive: Array
    log_radius_squared: Array
    log_brightness: Array
    log_brightness_above_32: Array
    log_shower_gev: Array
    log_shower_gev_above_tev: Array
    inverse_root_muon_hits: Array
    inverse_root_hits: Array
    muon_share: Array
    """Of the log-likelihood ratio."""
    inverse_strings: Array
    is_entering: Array
    is_stopping: Array


ERROR_SCALE_SHAPE = len(ErrorFactors._fields), len(ErrorFeatures._fields)


def error_factors(
    coefficients: Array | None, features: Array, own_shares: Array, offset_factor: float
) -> ErrorFactors:
    """All are one for a method that the model has no coefficients for.

    They act only on `own_shares` of the variances of position, time and direction. The rest comes
    from the detector's calibration, and gets the `offset_factor`.
    """
    known = np.zeros(ERROR_SCALE_SHAPE) if coefficients is None else coefficients
    factors = np.exp((features[:, None] * known).sum(axis=-1))
    shares = np.column_stack([own_shares, own_shares[:, [-1, -1]], np.ones(len(features))])
    return ErrorFactors(*np.sqrt(shares * factors**2 + (1 - shares) * offset_factor**2).T)
