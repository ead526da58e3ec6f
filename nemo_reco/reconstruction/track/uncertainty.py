"""Calibrated errors: the covariance's scale, and the radius that holds the truth 68% of the time.

A fit's covariance knows nothing of hits that share one shower, or of the muon's scattering. So it
is scaled by factors that a calibration fits as functions of a few properties of the track.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.track.likelihood_ratio import TrackQualities
from nemo_reco.response.error_model import ErrorFactors, ErrorFeatures
from nemo_reco.tracks import TILTS

COVERAGE, WIDE_COVERAGE = 0.68, 0.9
_BEARINGS = (np.arange(8) + 0.5) * np.pi / 16
_RIVAL_SCALE, _RIVAL_GROWTH, _RIVAL_POWER = 0.2, 0.4, 0.9
"""A rival that lacks Δ of the best log-ratio Λ has the odds (1 + (Δ/(scale·Λ^growth))²)^−power.
That falls far more slowly than exp(−Δ), since hits are not independent and the model is
not exact. They are fitted to the rivals in simulations of NEMO, ARCA and ORCA."""


class Rivals(NamedTuple):
    """Each event's candidates as seen from its best; shape (events, most candidates)."""

    angle: Array
    probability: Array


def error_features(
    covariance: Array, direction: Array, quality: TrackQualities, own_shares: Array
) -> Array:
    """From the uncalibrated covariance. Each is held to the range that a calibration covers."""
    log_brightness = np.log10(np.clip(quality.brightness, 1, 3e4))
    log_radius = np.log10(np.clip(own_radius_deg(covariance, own_shares), 0.005, 3)) + 1
    n_hits, (_, _, dir_z) = np.maximum(quality.n_hits, 10), direction.T
    # What comes from above is mostly bundles, whether or not it is recognised as one.
    from_above = np.clip(-5 * dir_z, 0, 1)
    features = ErrorFeatures(
        constant=np.ones(len(covariance)),
        log_brightness=log_brightness,
        log_brightness_above_5=np.maximum(log_brightness - 0.7, 0),
        log_brightness_above_32=np.maximum(log_brightness - 1.5, 0),
        log_brightness_above_316=np.maximum(log_brightness - 2.5, 0),
        log_radius=log_radius,
        log_radius_if_positive=np.maximum(log_radius, 0),
        log_radius_by_log_brightness=log_radius * log_brightness,
        inverse_root_hits=4 / np.sqrt(n_hits),
        inverse_strings=2 / np.maximum(quality.n_strings, 1),
        log_ratio_per_hit=np.clip(quality.log_ratio / n_hits, 2, 10) / 3,
        is_bundle=quality.is_bundle,
        from_above=from_above,
        from_above_by_log_radius=from_above * log_radius,
    )
    return np.column_stack(features)


def own_radius_deg(covariance: Array, own_shares: Array) -> Array:
    """That which a perfect detector would leave."""
    return np.degrees(containment_radius(covariance) * np.sqrt(own_shares[:, -1]))


def scaled_covariance(covariance: Array, factors: ErrorFactors) -> Array:
    position, time, direction, *_ = factors
    by_parameter = np.column_stack([position, position, time, direction, direction])
    return np.asarray(covariance * (by_parameter[:, :, None] * by_parameter[:, None]))


def containment_radius(covariance: Array, coverage: Array | float = COVERAGE) -> Array:
    """The angle within which the Gaussian error ellipse of each direction holds `coverage`."""
    (a, c), (_, b) = np.moveaxis(covariance[:, TILTS, TILTS], 0, -1)
    rate = 1 / (a + b + np.hypot(a - b, 2 * c) * np.cos(2 * _BEARINGS)[:, None])
    squared = np.zeros(len(covariance))
    for _ in range(8):  # Newton's method on ln P(outside), which is convex in the squared radius
        by_bearing = np.exp(-squared * rate) / len(_BEARINGS)
        outside, slope = sum(by_bearing), sum(by_bearing * rate)
        squared += np.log(outside / (1 - coverage)) * outside / slope
    return np.sqrt(squared)


def unknown_bearing_radius(direction: Array, coverage: float) -> float:
    """The radius for a direction of which only the zenith is known, as from one upright string."""
    sine = min(np.hypot(direction[0], direction[1]), 1)
    return float(2 * np.arcsin(sine * np.sin(coverage * np.pi / 2)))


def candidate_probabilities(log_ratio: Array) -> Array:
    """The probability of each of an event's candidates; shape (events, candidates)."""
    best = log_ratio.max(axis=1, keepdims=True)
    lack = (best - log_ratio) / (_RIVAL_SCALE * np.maximum(best, 30) ** _RIVAL_GROWTH)
    odds = (1 + lack**2) ** -_RIVAL_POWER
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def angular_error(radius: Array, rivals: Rivals, coverage: float = COVERAGE) -> Array:
    """Widen `radius` where other candidates take their share of the probability."""
    radius, (angles, weights) = np.minimum(radius, np.pi), rivals
    variance = radius[:, None] ** 2 / (-2 * np.log(1 - coverage))
    is_rival = angles > 2 * radius[:, None]
    low, high = np.log(radius), np.full(len(radius), np.log(np.pi))
    for _ in range(14):  # bisection in ln(radius)
        middle = (low + high) / 2
        trial = np.exp(middle)[:, None]
        inside = np.where(is_rival, angles <= trial, 1 - np.exp(-(trial**2) / (2 * variance)))
        is_enough = (weights * inside).sum(axis=1) >= coverage
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return np.exp(high)
