"""From a posterior to the columns of tracks: calibrated errors, ends, energy and selections."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vector_columns, vectors
from nemo_reco.reconstruction.columns.energy import (
    LIGHT_TELLS_FROM_GEV,
    EntryYield,
    energy_and_error,
    entry_yield,
    levelled,
    loss_profile,
)
from nemo_reco.reconstruction.columns.energy_posterior import faint_energy, starting_energy
from nemo_reco.reconstruction.columns.frame import Frame, lit_ends_m, starts_at_vertex
from nemo_reco.reconstruction.columns.selections import (
    MIN_TRACK_SCORE,
    is_neutrino_candidate,
    is_selected,
    largest_error,
)
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.hypothesis import State, rows_where
from nemo_reco.reconstruction.posterior import Posterior
from nemo_reco.reconstruction.uncertainty import (
    COVERAGE,
    WIDE_COVERAGE,
    angular_error,
    containment_radius,
    track_covariance,
    unknown_bearing_radius,
)
from nemo_reco.response.error_model import ErrorFactors
from nemo_reco.response.model import ResponseModel
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.shower_size import hadronic_energy_gev


def track_columns(
    batch: Batch, frame: Frame, posterior: Posterior, factors: ErrorFactors, scores: Array
) -> Columns:
    """Of each event's best, whose `factors` these are."""
    best, tracks, event = posterior.best, Tracks.of(posterior.best), posterior.best["event"]
    columns = frame.outward(batch, event, tracks).columns()
    is_on_one = _is_on_one_string(batch, best)
    for name, coverage, factor in [
        ("angular_error", COVERAGE, factors.radius),
        ("angular_error_90", WIDE_COVERAGE, factors.radius_90),
    ]:
        radius = containment_radius(best["covariance"], coverage) * factor
        radius = angular_error(radius, posterior.rivals, coverage)
        radius = np.maximum(radius, is_on_one * unknown_bearing_radius(best["dir_z"], coverage))
        columns[name] = np.maximum(radius, columns.get("angular_error", 0.0))
    first_m, last_m = lit_ends_m(best)
    is_starting = frame.is_starting(best)
    has_point = best["shower_gev"] > 0
    hadrons_gev = hadronic_energy_gev(best["shower_gev"] * (best["first_m"] >= best["vertex_m"]))
    columns |= {
        "quality": best["log_ratio"],
        "n_hits_used": best["n_hits"],
        "n_strings": best["n_strings"],
        "brightness": best["brightness"],
        "noise_rate": batch.prepared.noise_per_ns[event] * 1e9,
        **vector_columns("start", tracks.advanced(first_m).position + frame.origin),
        "length": np.maximum(last_m - first_m, 0.0),
        "is_starting": is_starting,
        "vertex_energy": np.where(is_starting & has_point, hadrons_gev, np.nan),
        "shower_energy": np.where(has_point, best["shower_gev"], np.nan),
        "shower_distance": np.where(has_point, best["vertex_m"], np.nan),
        "track_score": scores[event],
        "n_hypotheses": posterior.sums(np.ones(len(posterior.weight))).astype(int),
    }
    largest = largest_error(np.hypot(2 * frame.volume.radius_m, frame.volume.height_m))
    is_sound = is_selected(best, columns["angular_error"], posterior.rivals, largest)
    columns["selected"] = is_sound & (columns["track_score"] > MIN_TRACK_SCORE)
    columns["down_going"] = posterior.sums(posterior.weight * (posterior.solutions["dir_z"] < 0))
    columns["neutrino_candidate"] = is_neutrino_candidate(columns)
    return columns


def hypothesis_columns(posterior: Posterior, factors: ErrorFactors) -> Columns:
    solutions = posterior.solutions
    covariance = track_covariance(solutions, factors)
    return {
        "weight": posterior.weight,
        **vector_columns("dir", vectors(solutions, "dir")),
        "angular_error": np.minimum(
            containment_radius(solutions["covariance"]) * factors.radius, np.pi
        ),
        "cov_11": covariance[:, State.TILT_X, State.TILT_X],
        "cov_12": covariance[:, State.TILT_X, State.TILT_Y],
        "cov_22": covariance[:, State.TILT_Y, State.TILT_Y],
    }


def energy_columns(
    batch: Batch, frame: Frame, posterior: Posterior, model: ResponseModel, factors: ErrorFactors
) -> Columns:
    """From the light along the track; or, if it starts at a shower, from the fit with that."""
    best = posterior.best
    is_told = frame.tells_energy(batch.prepared.n_hits[posterior.best["event"]])
    origin_m = np.where(
        frame.is_starting(best), lit_ends_m(best)[0], frame.entry_m(Tracks.of(best))
    )
    profile = levelled(posterior.profile, best["dir_z"], model.energy)
    entry = entry_yield(profile, origin_m, model.energy)
    (gev, error), is_limit = energy_and_error(entry, model.energy), np.zeros(len(best), bool)
    rows = (gev < LIGHT_TELLS_FROM_GEV) & ~starts_at_vertex(best)
    gev[rows], error[rows], is_limit[rows] = faint_energy(
        rows_where(best, rows),
        EntryYield(entry.mean[rows], entry.sigma[rows]),
        origin_m[rows],
        model.energy,
        model.starting_energy,
    )
    rows = starts_at_vertex(best)
    gev[rows], error[rows] = starting_energy(
        rows_where(best, rows), model.energy, model.starting_energy
    )
    error[rows] *= factors.energy[rows]
    return {
        "energy": np.where(is_told, gev, np.nan),
        "energy_error": np.where(is_told, error, np.nan),
        "energy_is_upper_limit": is_told & is_limit,
    }


def losses_of(
    batch: Batch, frame: Frame, posterior: Posterior, model: ResponseModel
) -> tuple[Array, Columns]:
    is_told = frame.tells_energy(batch.prepared.n_hits[posterior.best["event"]])
    profile = posterior.profile._replace(
        information=posterior.profile.information * is_told[:, None]
    )
    return loss_profile(levelled(profile, posterior.best["dir_z"], model.energy), model.energy)


def _is_on_one_string(batch: Batch, best: Array) -> Array:
    """All of the event's hits. They are in order of their strings."""
    offsets, module = batch.prepared.offsets, batch.prepared.hits[Hit.MODULE]
    ends = module[[offsets[best["event"]], offsets[best["event"] + 1] - 1]]
    first, last = batch.detector.module_string[ends.astype(int)]
    return np.asarray(first == last)
