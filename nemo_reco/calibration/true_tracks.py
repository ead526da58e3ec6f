"""True tracks and showers as hypotheses, for what is calibrated or measured against them."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco.reconstruction.columns.energy import IONISATION_GEV_PER_M, RADIATIVE_LOSS_PER_M
from nemo_reco.reconstruction.columns.frame import Frame
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.given import UNKNOWN_BRIGHTNESS, Given, given_hypotheses
from nemo_reco.reconstruction.hypothesis import hypotheses
from nemo_reco.tables.events import NEUTRINO_COLUMNS
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.shower_size import hadronic_yield, mean_depth_m

FAINTEST_SHOWER_GEV = 1  # a true one with less light is not used
_ELECTRON_NEUTRINO = 12  # its PDG code
_SHOWER_REACH_M = 100.0  # PMTs may see a vertex so far outside them


def true_muons(truth: Columns, batch: Batch, frame: Frame) -> Array:
    """One for each event, with the brightness that its hits show."""
    event, none = np.arange(len(truth["time"])), np.zeros(len(truth["time"]))
    known = given_hypotheses(
        batch, frame, event, Given(Tracks.of(truth), none + UNKNOWN_BRIGHTNESS, none, none)
    )
    if "n_muons" in truth:
        known["is_bundle"] = truth["n_muons"] > 1
    return known


def true_showers(truth: Columns, batch: Batch, frame: Frame) -> Array:
    """Of the events that have a neutrino and no muon."""
    vertices, gev = true_vertices(truth)
    rows = np.flatnonzero(
        vertices.are_finite() & np.isnan(truth["dir_x"]) & (gev > FAINTEST_SHOWER_GEV)
    )
    known = hypotheses(rows, frame.inward(batch, rows, vertices.take(rows)), 0.0, gev[rows])
    known["flash_m"] = [mean_depth_m(shower_gev, False) for shower_gev in gev[rows]]
    return known


def has_vertex_light(truth: Columns, frame: Frame) -> Array:
    """Whether PMTs may see a shower at the vertex, beside any muon."""
    return frame.instrumented.holds(
        true_vertices(truth)[0].position - frame.origin, _SHOWER_REACH_M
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
    has_electron = truth["is_cc"].astype(bool) & (abs(truth["neutrino_type"]) == _ELECTRON_NEUTRINO)
    hadrons_gev = truth["inelasticity"] * truth["neutrino_energy"]
    electron_gev = has_electron * (truth["neutrino_energy"] - hadrons_gev)
    return np.asarray(electron_gev + hadrons_gev * hadronic_yield(hadrons_gev)[0])


def true_vertices(truth: Columns) -> tuple[Tracks, Array]:
    """NaN without a neutrino."""
    if not set(NEUTRINO_COLUMNS) <= set(truth):
        truth = dict.fromkeys(NEUTRINO_COLUMNS, np.full(len(truth["time"]), np.nan))
    vertices = Tracks(
        vectors(truth, "vertex"), vectors(truth, "neutrino_dir"), truth["vertex_time"]
    )
    return vertices, visible_energy_gev(truth)
