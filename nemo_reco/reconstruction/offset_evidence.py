"""What fitted tracks say of the offsets of their strings and modules."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.kalman_alignment import Evidence, TrackPosteriors
from nemo_reco.kernels.symmetric6 import SQUARE
from nemo_reco.reconstruction.columns.selections import is_selected
from nemo_reco.reconstruction.fit import gsf
from nemo_reco.reconstruction.hypothesis import rows_where
from nemo_reco.reconstruction.measurements.table import Measured, Problem
from nemo_reco.reconstruction.posterior import Posterior
from nemo_reco.reconstruction.uncertainty import containment_radius
from nemo_reco.settings.reconstruction import ReconstructionSettings

_RADIUS_ALLOWANCE = 3.0  # a sound track's error may be so many times that of a selected one


def sound_tracks(posterior: Posterior) -> Array:
    """Lines alone that pass the recommended selection, but a track need not point well to show its
    hits' residuals."""
    best = posterior.best
    radius = containment_radius(best["covariance"]) / _RADIUS_ALLOWANCE
    return rows_where(best, is_selected(best, radius, posterior.rivals) & (best["shower_gev"] == 0))


def string_posteriors(problem: Problem, settings: ReconstructionSettings) -> TrackPosteriors:
    """Of the offsets, under the settings' calibration errors. The blocks are the strings."""
    covariance = gsf.fit(problem, None, settings).covariance[:, SQUARE]
    is_sound = np.asarray(np.isfinite(covariance).all(axis=(1, 2)))
    covariance[~is_sound] = np.eye(6)
    track = np.arange(len(covariance)).repeat(problem.setups["n_links"])
    links = rows_where(problem.links[: len(track)], is_sound[track])
    columns = links["string"], links["mean"], links["covariance"], links["slope"]
    return TrackPosteriors(track[is_sound[track]], *columns, covariance)


def module_sums(problem: Problem, n_modules: int) -> Evidence:
    """Of a problem that has just been fitted. Each module is on its own, so the matrices are only
    their diagonals. What the other hits leave open of a hit's delay lowers its information."""
    fit, rows = problem.rows()
    quantities = [Measured.MODULE, Measured.PULL, Measured.EXPECTED, Measured.CAVITY]
    module, pull, expected, cavity = np.nan_to_num(problem.measurements[quantities][:, rows])
    pairs, pair = np.unique(fit * n_modules + module.astype(int), return_inverse=True)
    score = np.bincount(pair, pull)
    information = np.bincount(pair, expected / (1 + expected * cavity))
    terms = score, information, score**2
    return Evidence(*(np.bincount(pairs % n_modules, values, n_modules) for values in terms))
