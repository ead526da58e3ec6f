"""True tracks and showers as candidates, for what is calibrated or measured against them."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco.events import NEUTRINO_COLUMNS
from nemo_reco.reconstruction.track.brightness import UNKNOWN_BRIGHTNESS
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.energy import IONISATION_GEV_PER_M, RADIATIVE_LOSS_PER_M
from nemo_reco.reconstruction.track.likelihood_ratio import assess_tracks
from nemo_reco.reconstruction.track_columns import Frame
from nemo_reco.reconstruction.vertex.interactions import interactions
from nemo_reco.showers import hadronic_yield
from nemo_reco.tracks import Tracks

_SHOWER_REACH_M = 100.0


def true_candidates(
    truth: Columns, batch: BatchContext, origin: Array
) -> tuple[TrackCandidates, Array]:
    """One for each event, with the brightness that its hits show; and their log-ratios."""
    tracks = Tracks.of(truth).normalised().shifted(-origin, -batch.prepared.time_offset)
    count = len(tracks.time)
    guess = TrackCandidates(
        np.arange(count), tracks, np.full(count, UNKNOWN_BRIGHTNESS), np.zeros(count, bool)
    )
    quality = assess_tracks(batch, guess)
    is_bundle = truth["n_muons"] > 1 if "n_muons" in truth else quality.is_bundle
    return guess._replace(brightness=quality.brightness, is_bundle=is_bundle), quality.log_ratio


def true_showers(truth: Columns, batch: BatchContext, origin: Array) -> Array:
    """Of the events that have a neutrino and no muon, as `interactions`."""
    vertices, gev = _true_vertices(truth)
    vertices = vertices.shifted(-origin, -batch.prepared.time_offset)
    rows = np.flatnonzero(vertices.are_finite() & np.isnan(truth["dir_x"]) & (gev > 1))
    return interactions(rows, vertices.take(rows), gev[rows], 0.0)


def has_vertex_light(truth: Columns, frame: Frame) -> Array:
    """Whether PMTs may see a shower at the vertex, beside any muon."""
    return frame.instrumented.holds(
        _true_vertices(truth)[0].position - frame.origin, _SHOWER_REACH_M
    )


def path_inside_m(truth: Columns, frame: Frame) -> Array:
    """How far each muon goes among the PMTs, by its mean range; 0 without one."""
    tracks = Tracks.of(truth).normalised()
    range_m = (
        np.log1p(truth["energy"] * RADIATIVE_LOSS_PER_M / IONISATION_GEV_PER_M)
        / RADIATIVE_LOSS_PER_M
    )
    return frame.instrumented.path_m(tracks.position - frame.origin, tracks.direction, range_m)


def visible_energy_gev(truth: Columns) -> Array:
    """Of the electron and the hadrons at the vertex, as the light of an electron."""
    has_electron = truth["is_cc"].astype(bool) & (abs(truth["neutrino_type"]) == 12)
    hadrons_gev = truth["inelasticity"] * truth["neutrino_energy"]
    electron_gev = has_electron * (truth["neutrino_energy"] - hadrons_gev)
    return np.asarray(electron_gev + hadrons_gev * hadronic_yield(hadrons_gev)[0])


def _true_vertices(truth: Columns) -> tuple[Tracks, Array]:
    """NaN without a neutrino."""
    if not set(NEUTRINO_COLUMNS) <= set(truth):
        truth = dict.fromkeys(NEUTRINO_COLUMNS, np.full(len(truth["time"]), np.nan))
    vertices = Tracks(
        vectors(truth, "vertex"), vectors(truth, "neutrino_dir"), truth["vertex_time"]
    )
    return vertices, visible_energy_gev(truth)
