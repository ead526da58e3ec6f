"""Calibrated errors: the covariance's scale, and the radius that holds the truth 68% of the time.

A fit's covariance knows nothing of hits that share one shower, or of the muon's scattering. So it
is scaled by factors that a calibration fits as functions of a few properties of the track.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.starts import Verdicts
from nemo_reco.response.classes import ERROR_SCALE_SHAPE

COVERAGE = 0.68
_SCALE_OF_PARAMETER = [0, 0, 1, 2, 2]
_BEARINGS = (np.arange(8) + 0.5) * np.pi / 16
_RIVAL_TEMPERATURE = 2.0
"""Likelihood ratios between hypotheses overstate the odds, since the hits are not independent."""


def features(radius: Array, direction: Array, found: Verdicts) -> Array:
    """One row for each track; `radius` is the uncalibrated `containment_radius`."""
    light = np.log10(np.clip(found.brightness, 1, 3e4))
    size = np.log10(np.clip(np.degrees(radius), 0.005, 3)) + 1
    n_hits = np.maximum(found.n_hits, 10)
    # What comes from above is mostly bundles, whether or not it is recognised as one.
    from_above = np.clip(-5 * direction[:, 2], 0, 1)
    return np.column_stack(
        [
            np.ones(len(radius)),
            *(np.maximum(light - knee, 0) for knee in (0.0, 0.7, 1.5, 2.5)),
            size,
            np.maximum(size, 0),
            size * light,
            4 / np.sqrt(n_hits),
            2 / np.maximum(found.n_strings, 1),
            np.clip(found.log_ratio / n_hits, 2, 10) / 3,
            found.is_bundle,
            from_above,
            from_above * size,
        ]
    )


def scale_factors(coefficients: Array | None, track_features: Array) -> Array:
    """For each track, the factors on position, time, direction and radius. All are one for a
    method that the model has no coefficients for."""
    if coefficients is None:
        return np.ones((len(track_features), ERROR_SCALE_SHAPE[0]))
    return np.exp((track_features[:, None] * coefficients).sum(axis=-1))


def scaled_covariance(covariance: Array, factors: Array) -> Array:
    by_parameter = factors[:, _SCALE_OF_PARAMETER]
    return np.asarray(covariance * (by_parameter[:, :, None] * by_parameter[:, None]))


def containment_radius(covariance: Array, coverage: Array | float = COVERAGE) -> Array:
    """The angle within which the Gaussian error ellipse of each direction holds `coverage`."""
    a, b, c = covariance[:, 3, 3], covariance[:, 4, 4], covariance[:, 3, 4]
    variance = (a + b)[:, None] / 2 + np.hypot((a - b) / 2, c)[:, None] * np.cos(2 * _BEARINGS)
    squared = np.zeros(len(covariance))
    for _ in range(8):  # Newton's method on ln P(outside), which is convex in the squared radius
        outside = np.exp(-squared[:, None] / (2 * variance))
        slope = (outside / (2 * variance)).mean(axis=1) / outside.mean(axis=1)
        squared += np.log(outside.mean(axis=1) / (1 - coverage)) / slope
    return np.sqrt(squared)


def unknown_bearing_radius(direction: Array) -> float:
    """The radius for a direction of which only the zenith is known, as from one upright string."""
    sine = min(np.hypot(direction[0], direction[1]), 1)
    return float(2 * np.arcsin(sine * np.sin(COVERAGE * np.pi / 2)))


def rival_weights(log_ratio: Array) -> Array:
    """The probability of each of an event's hypotheses; shape (events, hypotheses)."""
    odds = np.exp((log_ratio - log_ratio.max(axis=1, keepdims=True)) / _RIVAL_TEMPERATURE)
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def radius_with_rivals(radius: Array, angles: Array, weights: Array) -> Array:
    """Widen `radius` where other hypotheses, at these angles from the best, take their share."""
    variance = radius[:, None] ** 2 / (-2 * np.log(1 - COVERAGE))
    is_rival = angles > 2 * radius[:, None]
    low, high = np.log(radius), np.full(len(radius), np.log(np.pi))
    for _ in range(14):
        middle = (low + high) / 2
        trial = np.exp(middle)[:, None]
        inside = np.where(is_rival, angles <= trial, 1 - np.exp(-(trial**2) / (2 * variance)))
        is_enough = (weights * inside).sum(axis=1) >= COVERAGE
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return np.exp(high)
