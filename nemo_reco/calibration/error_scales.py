"""The factors on a method's errors. Only truth can calibrate them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.coordinates import angle_between
from nemo_reco.reconstruction.track.fitting import BestFits
from nemo_reco.reconstruction.track.uncertainty import (
    COVERAGE,
    Rivals,
    angular_error,
    containment_radius,
)
from nemo_reco.response.error_model import (
    ERROR_SCALE_SHAPE,
    ErrorFactors,
    ErrorFeatures,
    error_factors,
)
from nemo_reco.tracks import DELAY, OFFSETS, TILTS, Tracks, track_offsets

_LEAST_FOR_SLOPES = 1000
_ROUNDS = 3
_SLOPE_STIFFNESS, _CORNER = 3.0, 0.03


class ErrorSample(NamedTuple):
    features: Array
    """Shape (tracks, features)."""
    pulls: Array
    """Of the five parameters, by the uncalibrated covariance."""
    angle: Array
    radius: Array
    own_shares: Array
    rival_angle: Array
    rival_probability: Array

    @classmethod
    def of(cls, fits: BestFits, true: Tracks) -> "ErrorSample":
        sigma = np.sqrt(np.diagonal(fits.covariance, axis1=1, axis2=2))
        return cls(
            np.column_stack(fits.error_features()),
            track_offsets(fits.best.tracks, true) / sigma,
            angle_between(fits.best.tracks.direction, true.direction),
            containment_radius(fits.covariance),
            fits.own_shares,
            *fits.rivals,
        )


def fit_error_scales(parts: Sequence[ErrorSample], base: Array | None) -> Array:
    """Quantile regression, so that 68% of pulls lie within one whatever the tails do."""
    sample = ErrorSample(*map(np.concatenate, zip(*parts, strict=True)))
    features, rivals = (
        ErrorFeatures(*sample.features.T),
        Rivals(sample.rival_angle, sample.rival_probability),
    )
    scales = np.zeros(ERROR_SCALE_SHAPE) if base is None else base.copy()
    coefficients = ErrorFactors(*scales)
    # Rival candidates, and the detector's calibration, widen some errors whatever their scale. So
    # the scales are approached in steps.
    for _ in range(_ROUNDS):
        factors = error_factors(scales, features, sample.own_shares)
        for name, parameters in [("position", OFFSETS), ("time", DELAY), ("direction", TILTS)]:
            pulls = sample.pulls[:, parameters] / getattr(factors, name)[:, None]
            getattr(coefficients, name)[:] += _regress(sample.features, pulls)
        radius = angular_error(sample.radius * factors.radius, rivals)
        coefficients.radius[:] += _regress(sample.features, (sample.angle / radius)[:, None])
    return scales


def _regress(features: Array, misses: Array) -> Array:
    """The coefficients of ln of the 68% quantile of |misses|; of few tracks, only the first."""
    from scipy.optimize import minimize

    rows = np.repeat(features, misses.shape[1], axis=0)
    excess = np.log(np.nan_to_num(abs(misses.ravel()), nan=1e9) + 1e-9)
    if len(features) < _LEAST_FOR_SLOPES:
        return np.asarray(np.eye(features.shape[1])[0] * np.quantile(excess, COVERAGE))
    stiffness = np.append(0.0, np.full(rows.shape[1] - 1, _SLOPE_STIFFNESS))

    def loss_and_gradient(coefficients: Array) -> tuple[float, Array]:
        # The pinball loss with its corner rounded, which is far quicker than a linear programme.
        above = (excess - rows @ coefficients) / _CORNER
        loss = _CORNER * (np.logaddexp(0, -above) + COVERAGE * above).sum()
        slope = rows.T @ ((1 - np.tanh(above / 2)) / 2 - COVERAGE)
        return loss + stiffness @ coefficients**2 / 2, slope + stiffness * coefficients

    return np.asarray(minimize(loss_and_gradient, np.zeros(rows.shape[1]), jac=True).x)
