"""The muon's energy, from a Gaussian sum filter on its light along the track.

The state is ln of the light yield that the muon's energy would give on average. A segment's own
yield scatters about it by the muon's loss mixture: mostly somewhat below, now and then far above.
The filter runs against the direction of travel, giving back what each segment lost, and so ends
where the muon enters. This is the outlook of De Rosa and Petukhov, for a muon's loss spectrum.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.estimation.medians import running_median
from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.reconstruction.evidence.light_profile import MOST_SEGMENTS, LightProfile
from nemo_reco.response.density_terms import (
    DensityTerms,
    gaussian_terms,
    score_and_curvature,
    summed,
)
from nemo_reco.response.model import EnergyScale, LossMixture

RADIATIVE_LOSS_PER_M = 3.7e-4
IONISATION_GEV_PER_M = 0.3
LIGHT_TELLS_FROM_GEV = 1e4  # above it a muon mostly radiates, and its light alone tells its energy
_LEAST_INFORMATION = 0.05  # on ln(brightness), of a segment that counts as measured
_LONGEST_UNSEEN_M = 1500.0
"""A misplaced PMT must not move the entry, and with it the energy, without bound."""
_PRIOR_SIGMA = 1.5  # of ln(yield) at the exit, about the segments' weighted mean
_SEGMENT_VARIANCE = 0.5  # of ln(yield) from segment to segment, for the weights of that mean
_REGAINED_ERROR = 0.5  # relative, of what a segment gives back


class EntryYield(NamedTuple):
    """ln of the mean light yield where the muon enters; NaN where no segment was measured."""

    mean: Array
    sigma: Array


class _States(NamedTuple):
    """At each segment: the filter's estimate, and what was added on the way to it."""

    mean: Array
    variance: Array
    regained: Array


def levelled(profile: LightProfile, dir_z: Array, scale: EnergyScale) -> LightProfile:
    """As each muon would seem if it were horizontal."""
    gain = scale.upward_deficit * dir_z[:, None]
    return profile._replace(log_brightness=profile.log_brightness + gain)


def entry_yield(profile: LightProfile, entry_m: Array, scale: EnergyScale) -> EntryYield:
    """`entry_m` is where each track enters the detector, from its reference point."""
    states = _filter(profile, scale)
    unseen_m = np.clip(profile.distance_m[:, 0] - entry_m, -_LONGEST_UNSEEN_M, _LONGEST_UNSEEN_M)
    mean = states.mean[:, 0] + RADIATIVE_LOSS_PER_M * unseen_m
    is_measured = (profile.information > _LEAST_INFORMATION).any(axis=1)
    return EntryYield(np.where(is_measured, mean, np.nan), np.sqrt(states.variance[:, 0]))


def energy_and_error(entry: EntryYield, scale: EnergyScale) -> tuple[Array, Array]:
    """GeV, and the standard deviation of its log₁₀."""
    above, below = (log_energy(entry.mean + step, scale) for step in (entry.sigma, -entry.sigma))
    error = np.hypot(scale.error_factor * (above - below) / 2, scale.error_floor)
    return 10 ** log_energy(entry.mean, scale), error


def log_energy(log_yield: Array, scale: EnergyScale) -> Array:
    """The calibrated curve, continued in proportion above its end."""
    beyond = np.maximum(log_yield - scale.log_yield[-1], 0) / np.log(10)
    return np.asarray(np.interp(log_yield, scale.log_yield, scale.log10_energy) + beyond)


def loss_profile(profile: LightProfile, scale: EnergyScale) -> tuple[Array, Columns]:
    """How many segments of each track were measured, and a row for each of those."""
    smoothed, variance, regained = _filter(profile, scale)
    for k in range(1, MOST_SEGMENTS):  # the smoother of Rauch, Tung and Striebel
        gain = variance[:, k] / (variance[:, k] + (_REGAINED_ERROR * regained[:, k - 1]) ** 2)
        smoothed[:, k] += gain * (smoothed[:, k - 1] - regained[:, k - 1] - smoothed[:, k])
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
    return is_measured.sum(axis=1), segments


def _filter(profile: LightProfile, scale: EnergyScale) -> _States:
    weights = 1 / (_SEGMENT_VARIANCE + 1 / (profile.information + 1e-12))
    typical = (weights * profile.log_brightness).sum(axis=1) / weights.sum(axis=1)
    states = _States(*np.zeros((3, *weights.shape)))
    _filter_all(profile, typical, LossMixture(*np.array(scale.losses)), states)
    return states


@lean_kernel
def _filter_all(
    profile: LightProfile, typical: Array, losses: LossMixture, states: _States
) -> None:
    """A segment's children are merged at once, as in `equations.update`."""
    for row in range(len(typical)):
        mean, variance, ahead_m = typical[row], _PRIOR_SIGMA**2, profile.distance_m[row, -1]
        for k in range(MOST_SEGMENTS - 1, -1, -1):
            measured, information = profile.log_brightness[row, k], profile.information[row, k]
            excess = math.exp(measured - typical[row]) if information > _LEAST_INFORMATION else 1.0
            regained = math.log1p(
                RADIATIVE_LOSS_PER_M * (ahead_m - profile.distance_m[row, k]) * excess
            )
            mean, variance = mean + regained, variance + (_REGAINED_ERROR * regained) ** 2
            if information > _LEAST_INFORMATION:
                children = DensityTerms(0.0, 0.0, 0.0, 0.0)
                for i in range(len(losses.weight)):
                    spread = variance + losses.sigma[i] ** 2 + 1 / information
                    children = summed(
                        children,
                        gaussian_terms(losses.weight[i], measured - mean - losses.mean[i], spread),
                    )
                score, curvature = score_and_curvature(children)
                mean, variance = mean + score * variance, variance + curvature * variance**2
            states.mean[row, k] = mean
            states.variance[row, k] = variance
            states.regained[row, k] = regained
            ahead_m = profile.distance_m[row, k]
