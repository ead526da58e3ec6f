"""Calibrated errors: the covariance's scale, and the radius that holds the truth 68% of the time.

A fit's covariance knows nothing of hits that share one shower, or of the muon's scattering. So it
is scaled by factors that a calibration fits as functions of a few properties of the hypothesis.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.reconstruction.hypothesis import State
from nemo_reco.response.error_model import (
    SCATTER,
    ErrorFactors,
    ErrorFeatures,
    VertexFeatures,
    error_factors,
)
from nemo_reco.response.model import ResponseModel, RivalOdds

COVERAGE = 0.68  # of `angular_error`
WIDE_COVERAGE = 0.9  # of `angular_error_90`
MOST_FEATURE_BRIGHTNESS = 3e4  # calibrations cover no more, so regressions take no more
_LEAST_SCALING_LOG_RATIO = 30  # the odds of rivals scale with the best Λ only above this
_APART_RADII = 2  # a solution farther from the best counts as a point, and a nearer one as the best
_NEWTON_STEPS = 6
_BISECTIONS = 14
_COSINES = np.cos((np.arange(8) + 0.5) * np.pi / 8)
"""Of twice the bearings over which an ellipse is summed."""


class Rivals(NamedTuple):
    """Each event's solutions as seen from its best; shape (events, most solutions)."""

    angle: Array
    probability: Array
    log_ratio: Array


class Doubts(NamedTuple):
    """What is not known of the detector as a whole, and so is in no fit's covariance."""

    tilt_rad: float = 0.0
    """The standard deviation that this gives a direction, along each axis."""
    error_factor: float = 1.0
    """On the errors of a direction, for a response model that was not calibrated on truth."""
    energy_decades: float = 0.0
    """That of log₁₀ of the energy scale; NaN if there is no scale."""
    hits_fit: bool = True
    """If they do not fit the detector at all, nothing is selected."""

    def widened(self, factors: ErrorFactors, fits: Array) -> ErrorFactors:
        tilts = [State.TILT_X, State.TILT_Y]
        added = self.tilt_rad / np.sqrt(fits["covariance"][:, tilts, tilts].mean(axis=1))
        angles = ("direction", "radius", "radius_90")
        return factors._replace(
            **{name: np.hypot(self.error_factor * getattr(factors, name), added) for name in angles}
        )


def factors_of(fits: Array, model: ResponseModel, method: str) -> ErrorFactors:
    """Each topology has coefficients of its own."""
    scales, features = model.vertex.error_scales, error_features(fits)
    alone, starting, shower = (
        error_factors(coefficients, features, fits["own_shares"], model.offset_factor)
        for coefficients in (
            model.error_scales.get(method),
            scales.get(method),
            scales.get(f"{method} shower"),
        )
    )
    with_point = np.where(fits["brightness"] > 0, starting, shower)
    return ErrorFactors(*np.where(fits["shower_gev"] > 0, with_point, alone))


def error_features(fits: Array) -> Array:
    """From the uncalibrated covariance. Each is held to the range that a calibration covers, and
    scaled to about one. These numbers define the features, and so are part of the model format."""
    radius = containment_radius(fits["covariance"]) * np.sqrt(fits["own_shares"][:, -1])
    log_radius = np.log10(np.degrees(radius))
    log_brightness = np.log10(fits["brightness"].clip(1, MOST_FEATURE_BRIGHTNESS))
    n_hits, constant = np.maximum(fits["n_hits"], 10), np.ones(len(fits))
    common = {
        "log_brightness": log_brightness,
        "log_brightness_above_32": np.maximum(log_brightness - 1.5, 0),
        "inverse_root_hits": 4 / np.sqrt(n_hits),
        "inverse_strings": 2 / np.maximum(fits["n_strings"], 1),
    }
    # What comes from above is mostly bundles, whether or not it is recognised as one.
    held_radius = log_radius.clip(*np.log10([0.005, 3])) + 1
    from_above = np.clip(-5 * fits["dir_z"], 0, 1)
    bundle = fits["bundle"]
    of_lines = np.where(bundle["probability"] > 0, bundle["angular_error"], fits["angular_error"])
    scatter = np.log10(np.nan_to_num(fits["string_scatter"], nan=1.0).clip(0.5, 100))
    surprise = (fits["surprise"].clip(0.5, 3) - 1) * (1 - bundle["probability"])
    tilt_of_lines = np.log10(1 + bundle["tilt"] / of_lines).clip(0, 1.5)
    several = bundle["probability"].astype(float) + 1e-30
    tilt = np.log10(1 + bundle["tilt"] / several / fits["angular_error"]).clip(0, 1.5)
    width = np.log10(1 + bundle["width_m"] / several).clip(0, 2)
    of_line = {
        "log_brightness_above_5": np.maximum(log_brightness - 0.7, 0),
        "log_radius": held_radius,
        "log_ratio_per_hit": np.clip(fits["log_ratio"] / n_hits, 2, 10) / 3,
        "is_stopping": np.isfinite(fits["last_m"]),
        "surprise": surprise,
        **common,
    }
    alone = ErrorFeatures(
        constant=constant,
        **of_line,
        **{f"from_above_by_{name}": from_above * values for name, values in of_line.items()},
        log_brightness_above_316=np.maximum(log_brightness - 2.5, 0),
        log_radius_if_positive=np.maximum(held_radius, 0),
        log_radius_by_log_brightness=held_radius * log_brightness,
        is_bundle=fits["is_bundle"],
        from_above=from_above,
        is_starting=np.isfinite(fits["first_m"]),
        surprise_if_large=np.maximum(surprise - 0.3, 0),
        is_resolved=bundle["probability"],
        log_radius_of_lines=np.log10(of_lines / fits["angular_error"]).clip(-1, 1),
        log_tilt_of_lines=tilt_of_lines,
        log_gain_of_lines=np.log10(1 + bundle["gain"].clip(0, 1e3)),
        further_lines=bundle["n_further_lines"] / 3,
        log_string_scatter=scatter * (1 - bundle["probability"]),
        log_tilt_if_several=tilt,
        log_width_if_several=width,
        log_tilt_if_several_by_unresolved=tilt * (1 - bundle["probability"]),
        log_tilt_if_several_by_log_brightness=tilt * log_brightness,
        log_width_if_several_by_log_brightness=width * log_brightness,
        log_tilt_of_lines_by_log_brightness=tilt_of_lines * log_brightness,
    )
    held_radius = log_radius.clip(*np.log10([0.01, 30]))
    log_gev = np.log10(fits["shower_gev"].clip(1, 1e7))
    has_line = fits["brightness"] > 0
    with_point = VertexFeatures(
        constant=constant,
        **common,
        log_radius=held_radius,
        log_radius_if_positive=np.maximum(held_radius, 0),
        log_radius_squared=held_radius**2,
        log_shower_gev=log_gev / 2,
        log_shower_gev_above_tev=np.maximum(log_gev - 3, 0) / 2,
        inverse_root_muon_hits=2 / np.sqrt(fits["n_line_hits"] + 2),
        muon_share=np.clip(fits["line_gain"] / np.maximum(fits["log_ratio"], 1), 0, 1),
        is_entering=has_line & np.isinf(fits["first_m"]),
        is_stopping=has_line & np.isfinite(fits["last_m"]),
        surprise=has_line * surprise,
        surprise_if_large=has_line * alone.surprise_if_large,
        entering_from_above=has_line * np.isinf(fits["first_m"]) * from_above,
    )
    padded = np.zeros((len(alone), len(fits)))
    padded[: len(with_point)], padded[SCATTER] = with_point, scatter
    # By rows, so that the sums over them round alike in a batch of any size.
    return np.ascontiguousarray(np.where(fits["shower_gev"] > 0, padded, alone).T)


def track_covariance(fits: Array, factors: ErrorFactors) -> Array:
    """Calibrated, and of the five parameters of a line."""
    position, time, direction, *_ = factors
    by_parameter = np.column_stack([position, position, time, direction, direction])
    return np.asarray(
        fits["covariance"][:, :5, :5] * (by_parameter[:, :, None] * by_parameter[:, None])
    )


def containment_radius(covariance: Array, coverage: float = COVERAGE) -> Array:
    """The angle within which the Gaussian error ellipse of each direction holds `coverage`."""
    tilts = covariance[
        :, [State.TILT_X, State.TILT_Y, State.TILT_X], [State.TILT_X, State.TILT_Y, State.TILT_Y]
    ]
    radii = np.empty(len(tilts))
    _ellipse_radii(np.ascontiguousarray(tilts), coverage, radii)
    return radii


@lean_kernel
def _ellipse_radii(tilts: Array, coverage: float, radii: Array) -> None:
    """Newton's method on ln P(outside), which is convex in the squared radius."""
    for row in range(len(tilts)):
        a, b, squared = tilts[row, 0], tilts[row, 1], 0.0
        oblong = math.hypot(a - b, 2 * tilts[row, 2])
        for _ in range(_NEWTON_STEPS):
            outside = slope = 0.0
            for cosine in _COSINES:
                rate = 1 / (a + b + oblong * cosine)
                share = math.exp(-squared * rate) / len(_COSINES)
                outside, slope = outside + share, slope + share * rate
            squared += math.log(outside / (1 - coverage)) * outside / slope
        radii[row] = math.sqrt(squared)


def unknown_bearing_radius(dir_z: Array, coverage: float) -> Array:
    """The radius for a direction of which only the zenith is known, as from one upright string."""
    return np.asarray(
        2 * np.arcsin(np.sqrt(1 - dir_z**2).clip(0, 1) * np.sin(coverage * np.pi / 2))
    )


def probabilities(log_ratio: Array, odds: RivalOdds) -> Array:
    """Of each of an event's solutions; shape (events, solutions)."""
    best = log_ratio.max(axis=1, keepdims=True)
    lack = (best - log_ratio) / (
        odds.scale * np.maximum(best, _LEAST_SCALING_LOG_RATIO) ** odds.growth
    )
    weights = (1 + lack**2) ** -odds.power
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def angular_error(radius: Array, rivals: Rivals, coverage: float = COVERAGE) -> Array:
    """Widen `radius` where other solutions take their share of the probability."""
    widened = np.minimum(radius, np.pi)
    rows = np.flatnonzero(rivals.probability[:, 0] < 1)
    radius, angles, weights = widened[rows, None], rivals.angle[rows], rivals.probability[rows]
    low, high = np.log(radius), np.full_like(radius, np.log(np.pi))
    for _ in range(_BISECTIONS):  # in ln(radius)
        middle = (low + high) / 2
        trial = np.exp(middle)
        inside = np.where(
            angles > _APART_RADII * radius,
            angles <= trial,
            1 - (1 - coverage) ** (trial / radius) ** 2,
        )
        is_enough = (weights * inside).sum(axis=1, keepdims=True) >= coverage
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    widened[rows] = np.exp(high[:, 0])
    return widened
