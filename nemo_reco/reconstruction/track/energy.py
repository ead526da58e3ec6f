"""The muon's energy, from a Gaussian sum filter on its light along the track.

The state is ln of the light yield that the muon's energy would give on average. A segment's own
yield scatters about it by the muon's loss mixture: mostly somewhat below, now and then far above.
The filter runs against the direction of travel, giving back what each segment lost, and so ends
where the muon enters. This is the outlook of De Rosa and Petukhov, for a muon's loss spectrum.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.estimation.filters import FilterResult, Step, gaussian_sum_filter
from nemo_reco.estimation.medians import running_median
from nemo_reco.estimation.mixture import Gaussian, Mixture
from nemo_reco.estimation.smoothers import linear_smoother
from nemo_reco.reconstruction.track.light_profile import LightProfile
from nemo_reco.response.model import EnergyScale

RADIATIVE_LOSS_PER_M = 3.7e-4
IONISATION_GEV_PER_M = 0.3
_LEAST_INFORMATION = 0.05
_LONGEST_UNSEEN_M = 1500.0
"""A misplaced PMT must not move the entry, and with it the energy, without bound."""
_PRIOR_SIGMA = 1.5
_ERROR_FLOOR = 0.1


class EntryYield(NamedTuple):
    """ln of the mean light yield where the muon enters; NaN where no segment was measured."""

    mean: Array
    sigma: Array


class LossProfile(NamedTuple):
    n_segments: Array
    """Of each track, those that were measured."""
    segments: Columns


def entry_yield(profile: LightProfile, entry_m: Array, scale: EnergyScale) -> EntryYield:
    """`entry_m` is where each track enters the detector, from its reference point."""
    estimate = _filter(profile, scale)[1].estimate
    unseen_m = np.clip(profile.distance_m[:, 0] - entry_m, -_LONGEST_UNSEEN_M, _LONGEST_UNSEEN_M)
    mean = estimate.mean[:, 0] + RADIATIVE_LOSS_PER_M * unseen_m
    is_measured = (profile.information > _LEAST_INFORMATION).any(axis=1)
    return EntryYield(np.where(is_measured, mean, np.nan), np.sqrt(estimate.covariance[:, 0, 0]))


def energy_and_error(entry: EntryYield, scale: EnergyScale) -> tuple[Array, Array]:
    """GeV, and the standard deviation of its log₁₀."""
    above, below = (log_energy(entry.mean + step, scale) for step in (entry.sigma, -entry.sigma))
    error = np.hypot(scale.error_factor * (above - below) / 2, _ERROR_FLOOR)
    return 10 ** log_energy(entry.mean, scale), error


def log_energy(log_yield: Array, scale: EnergyScale) -> Array:
    """The calibrated curve, continued in proportion above its end."""
    beyond = np.maximum(log_yield - scale.log_yield[-1], 0) / np.log(10)
    return np.asarray(np.interp(log_yield, scale.log_yield, scale.log10_energy) + beyond)


def loss_profile(profile: LightProfile, scale: EnergyScale) -> LossProfile:
    steps, filtered = _filter(profile, scale)
    smoothed = np.stack(
        [state.mean[:, 0] for state in linear_smoother(steps, filtered)[::-1]], axis=1
    )
    is_measured = profile.information > _LEAST_INFORMATION
    medians = [
        running_median(row[kept])
        for row, kept in zip(profile.log_brightness, is_measured, strict=True)
        if kept.any()
    ]

    def loss_gev_per_m(log_yield: Array) -> Array:
        return IONISATION_GEV_PER_M + RADIATIVE_LOSS_PER_M * 10 ** log_energy(log_yield, scale)

    segments = {
        "distance": profile.distance_m[is_measured],
        "brightness": np.exp(profile.log_brightness[is_measured]),
        "loss": loss_gev_per_m(profile.log_brightness[is_measured]),
        "smoothed_loss": loss_gev_per_m(np.concatenate([[], *medians])),
        "energy": 10 ** log_energy(smoothed[is_measured], scale),
    }
    return LossProfile(is_measured.sum(axis=1), segments)


def typical_yield(profile: LightProfile) -> Array:
    weights = 1 / (0.5 + 1 / (profile.information + 1e-12))
    return np.asarray((weights * profile.log_brightness).sum(axis=1) / weights.sum(axis=1))


def _filter(profile: LightProfile, scale: EnergyScale) -> tuple[list[Step], FilterResult]:
    typical, losses = typical_yield(profile), scale.losses
    is_measured = profile.information > _LEAST_INFORMATION
    variance = 1 / np.maximum(profile.information, _LEAST_INFORMATION)
    length_m = np.diff(profile.distance_m, axis=1, append=profile.distance_m[:, -1:])
    excess = np.where(is_measured, np.exp(profile.log_brightness - typical[:, None]), 1.0)
    regained = np.log1p(RADIATIVE_LOSS_PER_M * length_m * excess)[..., None]
    steps = [
        Step(
            measurement=(profile.log_brightness * is_measured)[:, k, None],
            projection=is_measured[:, k, None, None] * 1.0,
            measurement_noise=Mixture.scalar(
                losses.weight, losses.mean, np.sqrt(losses.sigma**2 + variance[:, k, None])
            ),
            process_noise=Gaussian(regained[:, k], (0.5 * regained[:, k, None]) ** 2),
        )
        for k in reversed(range(variance.shape[1]))
    ]
    prior = Gaussian(typical[:, None], np.full((len(typical), 1, 1), _PRIOR_SIGMA**2))
    return steps, gaussian_sum_filter(prior, steps, max_components=1)
