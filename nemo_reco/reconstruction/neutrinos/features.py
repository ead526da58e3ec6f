"""Each event's best hypothesis, track or shower, and what the learners are told of it.

They are told only what any light model gives alike: the geometry of the fit, counts, and
differences of Λ. The shapes of the hits' times and charges are left out, since a simulator's
details show in those.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, stacked
from nemo_reco.reconstruction.columns.frame import Frame, lit_ends_m
from nemo_reco.reconstruction.columns.selections import MIN_QUALITY, MIN_STRINGS
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.hypothesis import SHOWER, TRACK, TRACK_WITH_SHOWER
from nemo_reco.reconstruction.neutrinos.traits import Traits
from nemo_reco.reconstruction.neutrinos.veto import vetoes
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.shower_size import hadronic_energy_gev

_OF_EITHER_FIT = ["dir_x", "dir_y", "dir_z", "time", "angular_error", "angular_error_90"]
_OF_EITHER_FIT += ["energy", "energy_error", "quality"]
_LARGEST_FEATURE = 5.0
_LARGEST_TRAIT = 2.5  # the shipped learners know no telescope beyond it


class Features(NamedTuple):
    """Their order, and the scales that bring them near one, are part of the model format."""

    is_track: Array
    has_shower: Array
    starts: Array
    stops: Array
    track_score: Array
    dir_z: Array
    errors_below_horizon: Array
    error: Array
    error_tail: Array
    quality: Array
    n_hits: Array
    n_strings: Array
    brightness: Array
    shower_gev: Array
    muon_share: Array
    muon_hits: Array
    # Where it lies among the PMTs
    length: Array
    path_behind: Array
    path_ahead: Array
    start_gain: Array
    start_from_side: Array
    start_from_top: Array
    start_from_bottom: Array
    end_from_side: Array
    end_from_top: Array
    end_from_bottom: Array
    # Its rivals
    lead_over_above: Array
    lead_over_entering: Array
    lead_over_shower: Array
    lead_over_track: Array
    down_going: Array
    track_dir_z: Array
    track_error: Array
    with_shower_dir_z: Array
    with_shower_start_gain: Array
    with_shower_enters: Array
    # What it leaves unexplained
    early_light: Array
    stray_light: Array
    incoming_muon: Array
    # The telescope
    string_spacing: Array
    detector_size: Array
    near_light: Array
    far_light: Array


N_FEATURES = len(Features._fields)
N_ENERGY_FEATURES = N_FEATURES + 3


class Fitted(NamedTuple):
    """The best hypotheses of one kind, and their columns."""

    best: Array
    columns: Columns


class Described(NamedTuple):
    """The events that have a fit."""

    event: Array
    columns: Columns
    """Of the best hypothesis. Its ``energy`` includes that of the ``hadrons``."""
    features: Array

    @property
    def is_real(self) -> Array:
        """Others may be noise, or a flash in one string. They get no score."""
        is_real = (self.columns["quality"] > MIN_QUALITY) & (
            self.columns["n_strings"] >= MIN_STRINGS
        )
        return np.asarray(is_real & np.isfinite(self.features).all(axis=1))

    @property
    def energy_features(self) -> Array:
        """The others do without an energy, which a run may have to withhold."""
        gev, error = self.columns["energy"], self.columns["energy_error"]
        added = np.log10(gev.clip(1, 1e8)) / 2 - 2, 2 * error, self.columns["hadrons"] / gev
        return np.column_stack([self.features, *added]).astype(np.float32)


def described(
    batch: Batch,
    frame: Frame,
    traits: Traits,
    candidates: Array,
    scores: Array,
    tracks: Fitted,
    showers: Fitted,
) -> Described:
    """An event among the `showers` is taken as one. `candidates` and `scores` are of all events."""
    track_row = np.full(len(scores), -1)
    track_row[tracks.best["event"]] = np.arange(len(tracks.best))
    row = track_row.copy()
    row[showers.best["event"]] = len(tracks.best) + np.arange(len(showers.best))
    event = np.flatnonzero(row >= 0)
    best = stacked([tracks.best, showers.best]).take(row[event])
    is_track, at_vertex = best["brightness"] > 0, best["first_m"] >= best["vertex_m"]
    columns = {
        name: np.append(tracks.columns[name], showers.columns[name])[row[event]]
        for name in _OF_EITHER_FIT
    }
    hadrons_gev = hadronic_energy_gev(best["shower_gev"] * (is_track & at_vertex))
    columns |= {"is_track": is_track, "n_strings": best["n_strings"], "hadrons": hadrons_gev}
    columns["energy"] += hadrons_gev

    def of_track(name: str, without_one: float) -> Array:
        return np.append(tracks.columns[name], without_one)[track_row[event]]

    veto, known = vetoes(batch, best), Traits(*np.clip(traits, -_LARGEST_TRAIT, _LARGEST_TRAIT))
    error, ones = columns["angular_error"], np.ones(len(event))
    features = Features(
        is_track=is_track,
        has_shower=best["shower_gev"] > 0,
        starts=is_track & np.isfinite(best["first_m"]),
        stops=is_track & np.isfinite(best["last_m"]),
        track_score=np.arctanh(0.998 * (2 * scores[event] - 1)) / 2,
        dir_z=2 * best["dir_z"],
        errors_below_horizon=np.arcsinh((best["dir_z"] + 0.1) / (error + 0.02)) / 2,
        error=np.log10(np.degrees(error)),
        error_tail=np.log10(columns["angular_error_90"] / error),
        quality=np.log(best["log_ratio"].clip(5) / 100),
        n_hits=np.log(best["n_hits"].clip(3) / 30),
        n_strings=np.log(best["n_strings"].clip(0.5) / 4),
        brightness=np.log1p(best["brightness"]) / 2,
        shower_gev=np.log1p(best["shower_gev"]) / 4,
        muon_share=np.clip(best["line_gain"] / best["log_ratio"].clip(1), 0, 1),
        muon_hits=np.log1p(best["n_line_hits"]) / 2,
        **_place(frame, best),
        **_rivals(candidates, event),
        down_going=np.log10(of_track("down_going", 1.0) + 1e-4) / 2,
        track_dir_z=2 * of_track("dir_z", 0.0),
        track_error=np.log10(np.degrees(of_track("angular_error", 1.0))),
        early_light=np.arcsinh(veto["early"]),
        stray_light=np.arcsinh(veto["astray"] / (1 + best["n_hits"] / 100)),
        incoming_muon=np.arcsinh(veto["incoming"] / 5),
        string_spacing=known.string_spacing * ones,
        detector_size=known.n_strings * ones,
        near_light=known.near_light * ones,
        far_light=known.far_light * ones,
    )
    table = np.array(features, np.float32).clip(-_LARGEST_FEATURE, _LARGEST_FEATURE)
    return Described(event, columns, table.T)


def _place(frame: Frame, best: Array) -> Columns:
    is_track, lines = best["brightness"] > 0, Tracks.of(best)
    first_m, last_m = (np.where(is_track, np.nan_to_num(m), 0.0) for m in lit_ends_m(best))
    first_m = np.where(is_track, first_m, best["vertex_m"])
    length_m = is_track * np.maximum(last_m - first_m, 0)
    start, end = (lines.advanced(m).position for m in (first_m, first_m + length_m))
    behind_m, ahead_m = (
        frame.instrumented.path_m(start, way * lines.direction, np.full(len(best), np.inf))
        for way in (-1, 1)
    )
    features = {
        "length": np.arcsinh(length_m / 100),
        "path_behind": np.arcsinh(behind_m / 100),
        "path_ahead": np.arcsinh(ahead_m / 100),
        "start_gain": np.arcsinh(is_track * best["start_gain"] / 5) / 2,
    }
    for name, points in [("start", start), ("end", end)]:
        depths_m = frame.instrumented.depths_m(points)
        for wall, depth_m in zip(("side", "top", "bottom"), depths_m, strict=True):
            features[f"{name}_from_{wall}"] = np.arcsinh(depth_m / 30) / 2
    return features


def _rivals(candidates: Array, event: Array) -> Columns:
    """By how much the search's best Λ leads that of each other explanation."""
    log_ratio, dir_z, first_m, start_gain = (
        candidates[name][event] for name in ("log_ratio", "dir_z", "first_m", "start_gain")
    )
    top, topology = log_ratio.max(axis=(1, 2)), np.arange(log_ratio.shape[1])[:, None]

    def lead(is_rival: Array) -> Array:
        gap = top - np.where(is_rival, log_ratio, -np.inf).max(axis=(1, 2))
        return np.arcsinh(np.minimum(gap, top.clip(30, 300)) / 5)

    is_from_above = (dir_z < 0) & (topology != SHOWER)
    row = np.arange(len(event)), TRACK_WITH_SHOWER, log_ratio[:, TRACK_WITH_SHOWER].argmax(axis=1)
    has_one = np.isfinite(log_ratio[row])
    return {
        "lead_over_above": lead(is_from_above),
        "lead_over_entering": lead(is_from_above & np.isinf(first_m)),
        "lead_over_shower": lead(topology == SHOWER),
        "lead_over_track": lead(topology == TRACK),
        "with_shower_dir_z": 2 * has_one * dir_z[row],
        "with_shower_start_gain": np.arcsinh(has_one * start_gain[row] / 5) / 2,
        "with_shower_enters": has_one & np.isinf(first_m[row]),
    }
