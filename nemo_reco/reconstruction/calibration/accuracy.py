"""What only truth can calibrate: the errors of the tracks, and the energy scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.mixture_fit import fit_mixture
from nemo_reco.reconstruction import energy, errors
from nemo_reco.reconstruction.chain import Fitted
from nemo_reco.reconstruction.light_profile import LightProfile
from nemo_reco.response.classes import ERROR_SCALE_SHAPE
from nemo_reco.response.model import EnergyScale, LossMixture
from nemo_reco.results import angle_between, track_offsets

_LEAST_FOR_SLOPES = 1000
_RADIUS_ROUNDS = 3
_SLOPE_STIFFNESS, _CORNER = 3.0, 0.03
_RADIATIVE_GEV = 1e4
_LEAST_PER_NODE = 25
_NODE_DECADES = 0.5
_LOSS_COMPONENTS = 3


class ErrorSample(NamedTuple):
    features: Array
    pulls: Array
    """Of the five parameters, by the uncalibrated covariance."""
    angle: Array
    radius: Array
    rival_angles: Array
    rival_weights: Array

    @classmethod
    def of(cls, fitted: Fitted, true_tracks: Array) -> "ErrorSample":
        track = fitted.tracks.track
        sigma = np.sqrt(np.diagonal(fitted.covariance, axis1=1, axis2=2))
        return cls(
            fitted.error_features(),
            track_offsets(track, true_tracks) / sigma,
            angle_between(track[:, 3:6], true_tracks[:, 3:6]),
            errors.containment_radius(fitted.covariance),
            fitted.rival_angles,
            fitted.rival_weights,
        )


def fit_error_scales(parts: Sequence[ErrorSample], base: Array | None) -> Array:
    """Quantile regression, so that 68% of pulls lie within one whatever the tails do."""
    sample = ErrorSample(*map(np.concatenate, zip(*parts, strict=True)))
    base = np.zeros(ERROR_SCALE_SHAPE) if base is None else base
    pulls = sample.pulls[:, :2], sample.pulls[:, 2:3], sample.pulls[:, 3:]
    scales = base.copy()
    for row, misses in enumerate(pulls):
        scales[row] += _regress(sample.features, misses / _factor(scales, sample, row)[:, None])
    # Rival hypotheses widen some radii whatever their scale, so this one is approached in steps.
    for _ in range(_RADIUS_ROUNDS):
        radius = np.minimum(sample.radius * _factor(scales, sample, -1), np.pi)
        radius = errors.radius_with_rivals(radius, sample.rival_angles, sample.rival_weights)
        scales[-1] += _regress(sample.features, (sample.angle / radius)[:, None])
    return scales


def _factor(scales: Array, sample: ErrorSample, row: int) -> Array:
    return errors.scale_factors(scales, sample.features)[:, row]


def _regress(features: Array, misses: Array) -> Array:
    """The coefficients of ln of the 68% quantile of |misses|; of few tracks, only the first."""
    from scipy.optimize import minimize

    rows = np.repeat(features, misses.shape[1], axis=0)
    excess = np.log(np.nan_to_num(abs(misses.ravel()), nan=1e9) + 1e-9)
    if len(features) < _LEAST_FOR_SLOPES:
        return np.asarray(np.eye(features.shape[1])[0] * np.quantile(excess, errors.COVERAGE))
    stiffness = np.append(0.0, np.full(rows.shape[1] - 1, _SLOPE_STIFFNESS))

    def loss_and_gradient(coefficients: Array) -> tuple[float, Array]:
        # The pinball loss with its corner rounded, which is far quicker than a linear programme.
        above = (excess - rows @ coefficients) / _CORNER
        loss = _CORNER * (np.logaddexp(0, -above) + errors.COVERAGE * above).sum()
        slope = rows.T @ ((1 - np.tanh(above / 2)) / 2 - errors.COVERAGE)
        return loss + stiffness @ coefficients**2 / 2, slope + stiffness * coefficients

    return np.asarray(minimize(loss_and_gradient, np.zeros(rows.shape[1]), jac=True).x)


def fit_energy_scale(
    profile: LightProfile, entry_m: Array, true_gev: Array, base: EnergyScale
) -> EnergyScale:
    """The curve goes through the median yield at each true energy, so it has no bias there."""
    scale = base._replace(losses=_loss_mixture(profile, entry_m, true_gev, base.losses))
    entry, true = energy.entry_yield(profile, entry_m, scale), np.log10(true_gev)
    is_measured = np.isfinite(entry.mean)
    node = np.floor(true / _NODE_DECADES)
    groups = [
        rows
        for value in np.unique(node)
        if (rows := is_measured & (node == value)).sum() >= _LEAST_PER_NODE
    ]
    if not groups:
        return base
    # Corrections to the base's curve are carried on beyond the energies that the sample covers.
    expected = np.interp(true, base.log10_energy, base.log_yield)
    shifts = [np.median((entry.mean - expected)[rows]) for rows in groups]
    curve = base.log_yield + np.interp(
        base.log10_energy, [np.median(true[rows]) for rows in groups], shifts
    )
    rising = 0.05 * np.arange(len(curve))
    scale = scale._replace(log_yield=np.maximum.accumulate(curve - rising) + rising)

    factors = np.geomspace(0.3, 3, 21)
    estimates = (
        energy.energy_and_error(entry, scale._replace(error_factor=factor)) for factor in factors
    )
    coverage = [
        np.mean((abs(np.log10(gev) - true) < error)[is_measured]) for gev, error in estimates
    ]
    return scale._replace(error_factor=float(np.interp(errors.COVERAGE, coverage, factors)))


def _loss_mixture(
    profile: LightProfile, entry_m: Array, true_gev: Array, base: LossMixture
) -> LossMixture:
    """ln of a well measured segment's yield over the mean one, for muons that mostly radiate."""
    travelled = profile.distance_m - entry_m[:, None]
    per_energy = (
        profile.log_brightness - np.log(true_gev)[:, None] + energy.RADIATIVE_LOSS_PER_M * travelled
    )
    values = per_energy[(profile.information > 10) & (true_gev > _RADIATIVE_GEV)[:, None]]
    if len(values) < 500:
        return base
    counts, edges = np.histogram(values - np.log(np.exp(values).mean()), 200)
    mixture = fit_mixture((edges[1:] + edges[:-1]) / 2, counts, _LOSS_COMPONENTS, min_sigma=0.1)
    return LossMixture(mixture.weights, mixture.means[:, 0], np.sqrt(mixture.covariances[:, 0, 0]))
