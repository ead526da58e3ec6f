"""What turns light into a muon's energy. Only truth can calibrate it."""

from itertools import product

import numpy as np

from nemo_reco._support.arrays import Array, take
from nemo_reco.calibration.held_out import if_better, quantile_loss
from nemo_reco.calibration.likeliest import likeliest
from nemo_reco.estimation.mixture_fit import fit_mixture
from nemo_reco.reconstruction.columns.energy import (
    LIGHT_TELLS_FROM_GEV,
    RADIATIVE_LOSS_PER_M,
    EntryYield,
    energy_and_error,
    entry_yield,
    levelled,
)
from nemo_reco.reconstruction.columns.energy_posterior import DECADE_STEP, DECADES, energy_posterior
from nemo_reco.reconstruction.evidence.light_profile import LightProfile
from nemo_reco.reconstruction.uncertainty import COVERAGE
from nemo_reco.response.model import EnergyScale, LossMixture, StartingEnergy

_ERRORS_FROM_GEV = 3e3  # the errors are fitted to muons above this
_HIGHEST_DECADE = 9.0  # log₁₀ of the highest energy that is simulated
_LEAST_PER_NODE = 25  # tracks, to move the curve there
_LEAST_RISE_PER_NODE = 0.05  # in ln(yield), so that the curve can be inverted
_ERROR_FACTORS = np.geomspace(0.7, 3, 25)  # those that are tried
_ERROR_FLOORS = np.geomspace(0.07, 0.4, 21)
_NODE_DECADES = 0.5
_LOSS_COMPONENTS = 3
_NARROWEST_LOSS_SIGMA = 0.1
_LOSS_BINS = 200  # of the histogram that the losses' mixture is fitted to
_WELL_MEASURED_INFORMATION = 10  # on ln(brightness), of a segment that goes into it
_MOST_FOR_SLOPE = 3000  # tracks, since all their pairs are formed
_LEAST_SPREAD = 0.4  # of dir_z, which takes both hemispheres
_LEAST_SEGMENTS = 500
_LEAST_STARTS = 500  # to fit the energy of muons from a vertex


def fit_energy_scale(
    profile: LightProfile, entry_m: Array, dir_z: Array, true_gev: Array, base: EnergyScale
) -> EnergyScale:
    """First how the light depends on the direction, then the curve, and then its errors."""
    if len(true_gev) < _LEAST_PER_NODE:
        return base

    base = _with_deficit(profile, entry_m, dir_z, true_gev, base)
    profile = levelled(profile, dir_z, base)

    def curve(rows: Array) -> EnergyScale:
        return _with_curve(take(profile, rows), entry_m[rows], true_gev[rows], base)

    def misses(trial: EnergyScale) -> Array:
        expected = np.interp(np.log10(true_gev), trial.log10_energy, trial.log_yield)
        return np.asarray(abs(entry_yield(profile, entry_m, trial).mean - expected))

    scale = if_better(curve, misses, base)
    entry = entry_yield(profile, entry_m, scale)
    is_told = np.isfinite(entry.mean) & (true_gev > _ERRORS_FROM_GEV)
    if is_told.sum() < _LEAST_PER_NODE:
        return scale
    entry, true = take(entry, is_told), np.log10(true_gev[is_told])

    def error_losses(trial: EnergyScale) -> Array:
        gev, error = energy_and_error(entry, trial)
        return quantile_loss(np.log(abs(np.log10(gev) - true) / error + 1e-9), COVERAGE)

    return if_better(
        lambda rows: _with_errors(scale, take(entry, rows), true[rows]), error_losses, scale
    )


def _with_deficit(
    profile: LightProfile, entry_m: Array, dir_z: Array, true_gev: Array, base: EnergyScale
) -> EnergyScale:
    """Theil and Sen's slope, which a few great losses do not move; if it clearly differs."""
    from scipy.stats import theilslopes

    expected = np.interp(np.log10(true_gev), base.log10_energy, base.log_yield)
    excess = entry_yield(profile, entry_m, base).mean - expected
    rows = np.flatnonzero(np.isfinite(excess) & (true_gev > _ERRORS_FROM_GEV))[:_MOST_FOR_SLOPE]
    if len(rows) < 4 * _LEAST_PER_NODE or np.std(dir_z[rows]) < _LEAST_SPREAD:
        return base
    slope, _, low, high = theilslopes(-excess[rows], dir_z[rows], 0.997)
    return (
        base if low <= base.upward_deficit <= high else base._replace(upward_deficit=float(slope))
    )


def _with_curve(
    profile: LightProfile, entry_m: Array, true_gev: Array, base: EnergyScale
) -> EnergyScale:
    """It goes through the median yield at each true energy, so it has no bias there."""
    base = _extended(base)
    scale = base._replace(losses=_loss_mixture(profile, entry_m, true_gev, base.losses))
    entry, true = entry_yield(profile, entry_m, scale), np.log10(true_gev)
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
    rising = _LEAST_RISE_PER_NODE * np.arange(len(curve))
    return scale._replace(log_yield=np.maximum.accumulate(curve - rising) + rising)


def _extended(scale: EnergyScale) -> EnergyScale:
    """With nodes up to the highest energy that is simulated."""
    last, step = scale.log10_energy[-1], _NODE_DECADES
    further = np.arange(step, _HIGHEST_DECADE - last + step / 2, step)
    return scale._replace(
        log10_energy=np.append(scale.log10_energy, last + further),
        log_yield=np.append(scale.log_yield, scale.log_yield[-1] + np.log(10) * further),
    )


def _with_errors(scale: EnergyScale, entry: EntryYield, true: Array) -> EnergyScale:
    """The factor and the floor with which the errors hold, the small ones as well as the large."""
    gev, error = energy_and_error(entry, scale)
    miss, is_sharp = abs(np.log10(gev) - true), error <= np.median(error)

    def shortfall(trial: EnergyScale) -> float:
        is_covered = miss < energy_and_error(entry, trial)[1]
        halves = (is_covered[rows] for rows in (is_sharp, ~is_sharp) if rows.any())
        return sum((half.mean() - COVERAGE) ** 2 for half in halves)

    trials = (
        scale._replace(error_factor=float(factor), error_floor=float(floor))
        for factor, floor in product(_ERROR_FACTORS, _ERROR_FLOORS)
    )
    return min(trials, key=shortfall)


def _loss_mixture(
    profile: LightProfile, entry_m: Array, true_gev: Array, base: LossMixture
) -> LossMixture:
    """ln of a well measured segment's yield over the mean one, for muons that mostly radiate."""
    travelled = profile.distance_m - entry_m[:, None]
    per_energy = (
        profile.log_brightness - np.log(true_gev)[:, None] + RADIATIVE_LOSS_PER_M * travelled
    )
    values = per_energy[
        (profile.information > _WELL_MEASURED_INFORMATION)
        & (true_gev > LIGHT_TELLS_FROM_GEV)[:, None]
    ]
    if len(values) < _LEAST_SEGMENTS:
        return base
    counts, edges = np.histogram(values - np.log(np.exp(values).mean()), _LOSS_BINS)
    mixture = fit_mixture(
        (edges[1:] + edges[:-1]) / 2, counts, _LOSS_COMPONENTS, min_sigma=_NARROWEST_LOSS_SIGMA
    )
    return LossMixture(mixture.weights, mixture.means[:, 0], np.sqrt(mixture.covariances[:, 0, 0]))


def fit_starting_energy(
    starts: Array, true_gev: Array, scale: EnergyScale, base: StartingEnergy
) -> StartingEnergy:
    """The numbers that make the true energies likeliest."""
    if len(starts) < _LEAST_STARTS:
        return base
    true = (
        np.arange(len(starts)),
        np.round((np.log10(true_gev) - DECADES[0]) / DECADE_STEP)
        .astype(int)
        .clip(0, len(DECADES) - 1),
    )
    return likeliest(lambda form: energy_posterior(starts, scale, form)[true], base)
