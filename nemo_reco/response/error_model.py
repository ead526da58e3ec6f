"""The calibration of a method's errors: ln of each factor is linear in the track's features.

A model file holds the coefficients in the order of these fields, so changing one needs a new model
format version.
"""

import re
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
    is_starting: Array
    is_stopping: Array
    """Such a muon is slow, and scatters."""
    surprise: Array
    surprise_if_large: Array
    """How far out in their tails the hits lie, beyond what is usual."""
    is_resolved: Array
    """The probability of several lines. The next four tell of their fit."""
    log_radius_of_lines: Array
    """log₁₀ of its error over that of one line."""
    log_tilt_of_lines: Array
    log_gain_of_lines: Array
    further_lines: Array
    log_string_scatter: Array
    """log₁₀ of the error that the strings' disagreement shows, over the fit's own."""
    log_tilt_if_several: Array
    """With the next, what several lines would say, however unlikely they are: a bundle that passes
    for one muon still leans."""
    log_width_if_several: Array
    log_tilt_if_several_by_unresolved: Array
    log_tilt_if_several_by_log_brightness: Array
    log_width_if_several_by_log_brightness: Array
    log_tilt_of_lines_by_log_brightness: Array
    from_above_by_log_brightness: Array
    """From above, more light means more muons, and not a sharper track."""
    from_above_by_log_brightness_above_5: Array
    from_above_by_log_brightness_above_32: Array
    from_above_by_inverse_root_hits: Array
    from_above_by_inverse_strings: Array
    from_above_by_log_ratio_per_hit: Array
    from_above_by_surprise: Array
    from_above_by_is_stopping: Array


class VertexFeatures(NamedTuple):
    """For a fit with a vertex. Zeros follow, but for `log_string_scatter` in its usual place."""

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
    surprise: Array
    surprise_if_large: Array
    entering_from_above: Array
    """Such a muon with a shower is often a bundle."""


ERROR_SCALE_SHAPE = len(ErrorFactors._fields), len(ErrorFeatures._fields)
SCATTER = ErrorFeatures._fields.index("log_string_scatter")
_BRIGHTNESS_FROM_ABOVE = ErrorFeatures._fields.index("from_above_by_log_brightness")
_LOG_BRIGHTEST_BUNDLES = 2.5  # hardly any atmospheric bundle is brighter
_OF_BUNDLES = np.array(
    [bool(re.search("from_above|several|lines|bundle|resolved", k)) for k in ErrorFeatures._fields]
)
_ANGLES = ("direction", "radius", "radius_90")
_IS_ANGLE = np.isin(ErrorFactors._fields, _ANGLES)


def error_factors(
    coefficients: Array | None, features: Array, own_shares: Array, offset_factor: float
) -> ErrorFactors:
    """All are one for a method that the model has no coefficients for.

    They act only on `own_shares` of the variances of position, time and direction. The rest comes
    from the detector's calibration, and gets the `offset_factor`. A direction's error is at least
    what the strings' disagreement shows.
    """
    known = np.zeros(ERROR_SCALE_SHAPE) if coefficients is None else coefficients
    terms = features[:, None] * known
    # The terms for bundles are learnt on fainter tracks, and may widen a bright one's errors only.
    is_bright = features[:, _BRIGHTNESS_FROM_ABOVE, None] > _LOG_BRIGHTEST_BUNDLES
    narrowing = is_bright * terms[..., _OF_BUNDLES].sum(axis=-1).clip(max=0)
    factors = np.exp(terms.sum(axis=-1) - narrowing * _IS_ANGLE)
    shares = np.column_stack([own_shares, own_shares[:, [-1, -1]], np.ones(len(features))])
    scaled = ErrorFactors(*np.sqrt(shares * factors**2 + (1 - shares) * offset_factor**2).T)
    least = np.where(features[:, SCATTER] > 0, 10 ** features[:, SCATTER], 0.0)
    return scaled._replace(**{name: np.maximum(getattr(scaled, name), least) for name in _ANGLES})
