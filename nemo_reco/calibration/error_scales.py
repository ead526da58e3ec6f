"""The factors on a method's errors and the odds of rival solutions, from truth."""

from functools import partial
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, take
from nemo_reco.calibration.held_out import if_better, quantile_loss
from nemo_reco.calibration.likeliest import likeliest
from nemo_reco.reconstruction.uncertainty import (
    COVERAGE,
    WIDE_COVERAGE,
    Rivals,
    angular_error,
    containment_radius,
    error_features,
    probabilities,
)
from nemo_reco.response.error_model import ERROR_SCALE_SHAPE, ErrorFactors, error_factors
from nemo_reco.response.model import RivalOdds
from nemo_reco.tables.tracks import DELAY, OFFSETS, TILTS, Tracks, track_offsets
from nemo_reco.telescope.coordinates import angle_between

_LEAST_FITS = 30  # to change the errors' overall scale
_LEAST_FOR_SLOPES = 1000  # to fit how they depend on the features
_LEAST_DOUBTFUL = 300  # events with rivals, to fit the odds of those
_RIGHT_NEARER_BY = 3
"""A solution is the right one if it is so many times nearer the truth than any other."""
_GROUP_SIZES = (2, 4)  # the numbers of muons at which groups of tracks begin
_GROUP_BRIGHTNESSES = (1.5, 4.0, 20.0)
_VAGUE_RAD = {"radius": np.radians(1.0), "radius_90": np.radians(1.8)}
"""Tracks with larger errors are not selected, so they must not make up for those that are."""
_LEAST_GROUP_SHARE = 0.05  # of the tracks: a smaller group weighs less than the others
_GROUP_STIFFNESS = 16.0  # how hard each group is held to the coverage, beside the quantile loss
_EDGE_WIDTH = 0.08  # in ln(error), over which a track goes from covered to not
_ROUNDS = 4
_SLOPE_STIFFNESS = 3.0  # the information that holds the change of each slope to zero
_CORNER_WIDTH = 0.03  # in ln(error), over which the loss is rounded


class ErrorSample(NamedTuple):
    """A row for each fit. Pulls are by the uncalibrated errors."""

    features: Array
    own_shares: Array
    position_pulls: Array
    time_pulls: Array
    direction_pulls: Array
    energy_pulls: Array
    """NaN where the energy has no factor."""
    angle: Array
    covariance: Array
    rivals: Rivals
    group: Array
    """By whether it comes from above, its true number of muons and its brightness. Single muons are
    so common that errors which hold on average are too small for bundles. So all groups weigh
    alike, and each has to be covered."""

    @classmethod
    def of(cls, best: Array, true: Tracks, rivals: Rivals, n_muons: Array) -> "ErrorSample":
        tracks, sigma = Tracks.of(best), np.sqrt(np.diagonal(best["covariance"], axis1=1, axis2=2))
        pulls = track_offsets(tracks, true) / sigma[:, :5]
        size = (best["dir_z"] < 0) + np.digitize(np.nan_to_num(n_muons), _GROUP_SIZES)
        return cls(
            error_features(best),
            best["own_shares"],
            pulls[:, OFFSETS],
            pulls[:, DELAY],
            pulls[:, TILTS],
            np.full((len(pulls), 1), np.nan),
            angle_between(tracks.direction, true.direction),
            best["covariance"],
            rivals,
            size * (len(_GROUP_BRIGHTNESSES) + 1)
            + np.digitize(best["brightness"], _GROUP_BRIGHTNESSES),
        )


def fit_rival_odds(rivals: Rivals, misses: Array, base: RivalOdds) -> RivalOdds:
    """From the events in which one of several solutions is by far the nearest to the truth.
    `misses` are their angles to it."""
    nearest, second = np.sort(misses, axis=1).T[:2]
    rows = np.flatnonzero(np.isfinite(second) & (nearest < second / _RIGHT_NEARER_BY))
    if len(rows) < _LEAST_DOUBTFUL:
        return base
    right = np.arange(len(rows)), misses[rows].argmin(axis=1)
    return likeliest(lambda odds: probabilities(rivals.log_ratio[rows], odds)[right], base)


def fit_error_scales(
    sample: ErrorSample, base: Array | None, offset_factor: float, is_stale: bool
) -> Array:
    """Quantile regression, so that 68% of pulls lie within one whatever the tails do. A base that
    `is_stale` was made for other mixtures, so its overall scale is replaced in any case."""
    scales = np.zeros(ERROR_SCALE_SHAPE) if base is None else base
    rows = zip(ErrorFactors._fields, scales, strict=True)
    return np.array([_fit_factor(name, sample, row, offset_factor, is_stale) for name, row in rows])


def _fit_factor(
    name: str, sample: ErrorSample, base: Array, offset_factor: float, is_stale: bool
) -> Array:
    """First its overall scale, and then how it depends on the features."""
    if name == "energy":
        sample = take(sample, ~np.isnan(sample.energy_pulls[:, 0]))
    if len(sample.angle) < _LEAST_FITS:
        return base
    coverage = WIDE_COVERAGE if name == "radius_90" else COVERAGE
    radius, weight = containment_radius(sample.covariance, coverage), _weights(sample.group)

    def log_pulls(coefficients: Array) -> Array:
        scales = np.broadcast_to(coefficients, ERROR_SCALE_SHAPE)
        factors = error_factors(scales, sample.features, sample.own_shares, offset_factor)
        factor = getattr(factors, name)
        if name.startswith("radius"):
            pulls = (sample.angle / angular_error(radius * factor, sample.rivals, coverage))[
                :, None
            ]
        else:
            pulls = getattr(sample, f"{name}_pulls") / factor[:, None]
        return np.asarray(np.log(np.nan_to_num(abs(pulls), nan=1e9) + 1e-9))

    def losses(coefficients: Array) -> Array:
        return np.asarray(weight * quantile_loss(log_pulls(coefficients), coverage).sum(1))

    def fit(start: Array, n_features: int, rows: Array) -> Array:
        # Rival candidates, and the detector's calibration, widen some errors whatever their scale.
        # So the scales are approached in steps.
        fitted, features = start.copy(), sample.features[rows, :n_features]
        for _ in range(_ROUNDS):
            pulls = log_pulls(fitted)[rows]
            is_vague = sample.angle[rows] / np.exp(pulls[:, 0]) > _VAGUE_RAD.get(name, np.inf)
            group = 2 * sample.group[rows] + is_vague
            fitted[:n_features] += _regress(features, pulls, group, coverage)
        return fitted

    scaled = (
        fit(base, 1, weight > 0) if is_stale else if_better(partial(fit, base, 1), losses, base)
    )
    if len(sample.angle) < _LEAST_FOR_SLOPES:
        return scaled
    return if_better(partial(fit, scaled, len(base)), losses, scaled)


def _weights(group: Array) -> Array:
    weight = 1 / np.maximum(np.bincount(group), _LEAST_GROUP_SHARE * len(group))[group]
    return np.asarray(weight / weight.mean())


def _regress(features: Array, log_pulls: Array, group: Array, coverage: float) -> Array:
    """The coefficients of a quantile of `log_pulls`, which has a column for each axis."""
    from scipy.optimize import minimize

    stiffness = np.append(0.0, np.full(features.shape[1] - 1, _SLOPE_STIFFNESS))
    weight, sizes = _weights(group), np.bincount(group)[group]
    hold = weight * _GROUP_STIFFNESS / (coverage * (1 - coverage))

    def loss_and_gradient(coefficients: Array) -> tuple[float, Array]:
        excess = log_pulls.T - features @ coefficients
        # The quantile loss with its corner rounded, which is far quicker than a linear programme.
        above = excess / _CORNER_WIDTH
        losses = weight * _CORNER_WIDTH * (np.logaddexp(0, -above) + coverage * above)
        slopes = weight * ((1 - np.tanh(above / 2)) / 2 - coverage)
        covered = (1 - np.tanh(excess / _EDGE_WIDTH / 2)) / 2
        gap = np.bincount(group, covered.mean(axis=0))[group] / sizes - coverage
        loss = (losses + hold * gap**2 / 2).sum() + stiffness @ coefficients**2 / 2
        slopes += hold * gap * covered * (1 - covered) / _EDGE_WIDTH
        return loss, slopes.sum(axis=0) @ features + stiffness * coefficients

    return np.asarray(minimize(loss_and_gradient, np.zeros(features.shape[1]), jac=True).x)
