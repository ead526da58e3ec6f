"""The factors on a method's errors and the odds of rival solutions, from truth."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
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

    @classmethod
    def of(cls, best: Array, true: Tracks, rivals: Rivals) -> "ErrorSample":
        tracks, sigma = Tracks.of(best), np.sqrt(np.diagonal(best["covariance"], axis1=1, axis2=2))
        pulls = track_offsets(tracks, true) / sigma[:, :5]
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


def fit_error_scales(sample: ErrorSample, base: Array | None, offset_factor: float) -> Array:
    """Quantile regression, so that 68% of pulls lie within one whatever the tails do."""
    scales = np.zeros(ERROR_SCALE_SHAPE) if base is None else base.copy()
    if len(sample.angle) < _LEAST_FITS:
        return scales
    coefficients = ErrorFactors(*scales)
    # Rival candidates, and the detector's calibration, widen some errors whatever their scale. So
    # the scales are approached in steps.
    for _ in range(_ROUNDS):
        factors = error_factors(scales, sample.features, sample.own_shares, offset_factor)
        for name in ("position", "time", "direction", "energy"):
            pulls = getattr(sample, f"{name}_pulls") / getattr(factors, name)[:, None]
            rows = ~np.isnan(pulls[:, 0]) | (name != "energy")
            if rows.sum() >= _LEAST_FITS:
                getattr(coefficients, name)[:] += _regress(
                    sample.features[rows], pulls[rows], COVERAGE
                )
        for name, coverage in [("radius", COVERAGE), ("radius_90", WIDE_COVERAGE)]:
            radius = containment_radius(sample.covariance, coverage) * getattr(factors, name)
            misses = sample.angle / angular_error(radius, sample.rivals, coverage)
            getattr(coefficients, name)[:] += _regress(sample.features, misses[:, None], coverage)
    return scales


def _regress(features: Array, misses: Array, coverage: float) -> Array:
    """The coefficients of ln of a quantile of |misses|; of few tracks, only the first."""
    from scipy.optimize import minimize

    rows = np.repeat(features, misses.shape[1], axis=0)
    excess = np.log(np.nan_to_num(abs(misses.ravel()), nan=1e9) + 1e-9)
    if len(features) < _LEAST_FOR_SLOPES:
        return np.asarray(np.eye(features.shape[1])[0] * np.quantile(excess, coverage))
    stiffness = np.append(0.0, np.full(rows.shape[1] - 1, _SLOPE_STIFFNESS))

    def loss_and_gradient(coefficients: Array) -> tuple[float, Array]:
        # The pinball loss with its corner rounded, which is far quicker than a linear programme.
        above = (excess - rows @ coefficients) / _CORNER_WIDTH
        loss = _CORNER_WIDTH * (np.logaddexp(0, -above) + coverage * above).sum()
        slope = rows.T @ ((1 - np.tanh(above / 2)) / 2 - coverage)
        return loss + stiffness @ coefficients**2 / 2, slope + stiffness * coefficients

    return np.asarray(minimize(loss_and_gradient, np.zeros(rows.shape[1]), jac=True).x)
