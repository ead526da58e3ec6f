"""The factors on a method's errors, from truth."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.coordinates import angle_between
from nemo_reco.reconstruction.track.solutions import Posterior
from nemo_reco.reconstruction.track.uncertainty import (
    COVERAGE,
    WIDE_COVERAGE,
    Rivals,
    angular_error,
    containment_radius,
)
from nemo_reco.response.error_model import (
    ERROR_SCALE_SHAPE,
    ErrorFactors,
    error_factors,
)
from nemo_reco.tracks import DELAY, OFFSETS, TILTS, Tracks, track_offsets

_LEAST_FITS, _LEAST_FOR_SLOPES = 30, 1000
_ROUNDS = 4
_SLOPE_STIFFNESS, _CORNER = 3.0, 0.03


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
    rival_angle: Array
    rival_probability: Array

    @classmethod
    def of(cls, posterior: Posterior, true: Tracks) -> "ErrorSample":
        """`true` has a row for each event of the posterior."""
        best = posterior.best
        pulls = track_offsets(best.tracks, true) / np.sqrt(
            np.diagonal(best.covariance, axis1=1, axis2=2)
        )
        return cls(
            best.features,
            best.own_shares,
            pulls[:, OFFSETS],
            pulls[:, DELAY],
            pulls[:, TILTS],
            np.full((len(pulls), 1), np.nan),
            angle_between(best.tracks.direction, true.direction),
            best.covariance,
            *posterior.rivals,
        )

    def take(self, rows: Array) -> "ErrorSample":
        return ErrorSample(*(column[rows] for column in self))


def fit_error_scales(parts: Sequence[ErrorSample], base: Array | None) -> Array:
    """Quantile regression, so that 68% of pulls lie within one whatever the tails do."""
    sample = ErrorSample(*map(np.concatenate, zip(*parts, strict=True)))
    rivals = Rivals(sample.rival_angle, sample.rival_probability)
    scales = np.zeros(ERROR_SCALE_SHAPE) if base is None else base.copy()
    if len(sample.angle) < _LEAST_FITS:
        return scales
    coefficients = ErrorFactors(*scales)
    # Rival candidates, and the detector's calibration, widen some errors whatever their scale. So
    # the scales are approached in steps.
    for _ in range(_ROUNDS):
        factors = error_factors(scales, sample.features, sample.own_shares)
        for name in ("position", "time", "direction", "energy"):
            pulls = getattr(sample, f"{name}_pulls") / getattr(factors, name)[:, None]
            rows = ~np.isnan(pulls[:, 0]) | (name != "energy")
            if rows.sum() >= _LEAST_FITS:
                getattr(coefficients, name)[:] += _regress(
                    sample.features[rows], pulls[rows], COVERAGE
                )
        for name, coverage in [("radius", COVERAGE), ("radius_90", WIDE_COVERAGE)]:
            own = containment_radius(sample.covariance, coverage) * getattr(factors, name)
            misses = sample.angle / angular_error(own, rivals, coverage)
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
        above = (excess - rows @ coefficients) / _CORNER
        loss = _CORNER * (np.logaddexp(0, -above) + coverage * above).sum()
        slope = rows.T @ ((1 - np.tanh(above / 2)) / 2 - coverage)
        return loss + stiffness @ coefficients**2 / 2, slope + stiffness * coefficients

    return np.asarray(minimize(loss_and_gradient, np.zeros(rows.shape[1]), jac=True).x)
