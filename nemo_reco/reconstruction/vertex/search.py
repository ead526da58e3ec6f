"""From pulses and from through-going tracks to the best few showers and starting tracks."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, stacked, vectors
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.detector.volume import Prism
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.brightness import END_MARGIN_M
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.vertex.aiming import aimed
from nemo_reco.reconstruction.vertex.early_muons import find_muons
from nemo_reco.reconstruction.vertex.flashes import Flashes, flashes_anywhere, flashes_on_tracks
from nemo_reco.reconstruction.vertex.interactions import TILT_X, TILT_Y, interactions, leading
from nemo_reco.reconstruction.vertex.refinement import Plan, refine
from nemo_reco.reconstruction.vertex.track_score import score_features
from nemo_reco.response.shower_light import ShowerTables
from nemo_reco.tracks import Tracks

_VAGUE_RAD, _DARK_BEFORE = math.radians(3.0), -3.0
"""An event may have a vertex if its track's error, times the root of its hits, is above the first,
or if the dark PMTs before its light have a log-ratio below the second."""
_BRIGHT, _DARK_BEFORE_IF_BRIGHT = 100.0, -5.0
"""A bright muon's light is uneven, so darkness before it says less."""
_SHOWER_LIKE_SHARE, _NEAR_M = 0.8, 40.0
"""Of the track's log-ratio: a rough shower that gets less is no rival. One that is not so near the
PMTs has to get more than the track."""
_LOST_RAD, _FAINT = math.radians(0.5), 30.0
"""A track below this brightness is faint. With a larger error it is tried with a vertex anyway."""
_SHAKEN_RAD, _FAINT_GEV = math.radians(0.5), 2000.0
_TURNS_DEG = ([-135, -90, -55, -25, 25, 55, 90, 135, 180], [-30, -10, 10, 30])
_ROUGH_ROUNDS, _ROUGH_HITS, _ROUNDS, _HITS = 2, 40, 3, 100
_MOST_STARTS = 4
_MARGIN, _MARGIN_SHARES = 10.0, (0.08, 0.015)
"""A rough fit goes on if its log-ratio is within this margin, plus this share, of the best."""
_SEED_BRIGHTNESS, _SEED_GEV = 3.0, 10.0
_WEAKER_FLASH = 0.2
"""A flash is tried unless it lacks this share of the best one's support."""
_USUAL_DEPTH_M, _SAME_M, _SAME_RAD = 4.0, 8.0, 0.03


class Vertices(NamedTuple):
    """For the events that may have one."""

    showers: Array
    """The best of each."""
    starts: Array
    """The best few."""
    score_features: Array
    """For each of `showers`."""


class VertexSearch:
    """Of one batch. `tracks` is the shortlist of the search for through-going muons."""

    def __init__(
        self,
        batch: BatchContext,
        tables: ShowerTables,
        tracks: Array,
        settings: ReconstructionSettings,
    ) -> None:
        self._batch, self._tables, self._settings, self._tracks = batch, tables, settings, tracks
        self._best = leading(tracks, 1)

    def in_doubtful_events(self, instrumented: Prism) -> Vertices:
        """Most events are plainly of a muon from outside, and are spared the work."""
        best = self._best
        is_vague = best["angular_error"] * np.sqrt(best["n_hits"]) > _VAGUE_RAD
        rough = self._rough_showers(best[is_vague | _is_lost(best) | _is_dark_before(best)])
        track = best[np.searchsorted(best["event"], rough["event"])]
        is_near = instrumented.holds(vectors(rough, "pos"), _NEAR_M)
        share = np.where(is_near, _SHOWER_LIKE_SHARE, 1.0)
        is_rival = rough["log_ratio"] > share * track["log_ratio"]
        is_kept = is_rival | _is_lost(track) | _is_dark_before(track)
        showers = leading(stacked([self._polished(rough[is_rival & is_near]), rough[is_kept]]), 1)
        starts = self._starting_tracks(showers, (is_rival | _is_lost(track))[is_kept])
        for turns_deg in _TURNS_DEG:
            starts = self._shaken(starts, np.radians(turns_deg))
        return Vertices(
            showers, starts, score_features(showers, leading(starts, 1), track[is_kept])
        )

    def showers_of_all(self, known: Array) -> Array:
        """With those that are already known."""
        others = self._polished(
            self._rough_showers(self._best[~np.isin(self._best["event"], known["event"])])
        )
        return leading(stacked([self._polished(known), others]), 1)

    def _rough_showers(self, tracks: Array) -> Array:
        """Each event's best, from flashes anywhere and on its one track."""
        flashes = (
            flashes_anywhere(self._batch, tracks["event"]),
            flashes_on_tracks(self._batch, tracks),
        )
        seeds = stacked([_showers_at(one) for one in flashes])
        seeds = _distinct(leading(seeds, len(seeds), _WEAKER_FLASH * seeds["log_ratio"]))
        return leading(self._roughly(_from_centre(self._aimed(seeds)[0])), 1)

    def _polished(self, rough: Array) -> Array:
        """From a better place the direction is scanned again."""
        rough = self._roughly(rough.copy())
        others = map(_from_centre, self._aimed(_from_centre(rough, -1.0)))
        return leading(self._improved(stacked([rough, *others]), 2), 1)

    def _starting_tracks(self, showers: Array, is_open: Array) -> Array:
        """Showers on each track, and muons from each shower's vertex: along the tracks, and
        anywhere if the direction `is_open`."""
        tracks = self._tracks[np.isin(self._tracks["event"], showers["event"])]
        with_muon = showers.copy()
        with_muon["brightness"] = _SEED_BRIGHTNESS
        early = find_muons(self._batch, showers[is_open])
        event = np.concatenate([showers["event"][is_open].repeat(early.shape[1]), tracks["event"]])
        directions = np.concatenate([early.reshape(-1, 3), vectors(tracks, "dir")])
        seeds = with_muon[is_open], _turned(with_muon, event, directions), self._showers_on(tracks)
        return self._improved(stacked(seeds), _MOST_STARTS)

    def _shaken(self, starts: Array, turns: Array) -> Array:
        """Restart a faint event's best from images of it. Times hardly tell a turn about the
        string that saw most, nor where a muon that is barely seen goes from its vertex."""
        best = leading(starts, 1)
        variance = best["covariance"][:, TILT_X, TILT_X] + best["covariance"][:, TILT_Y, TILT_Y]
        is_faint = (best["brightness"] < _FAINT) & (best["shower_gev"] < _FAINT_GEV)
        best = best[(variance > _SHAKEN_RAD**2) & is_faint]
        early, aims = find_muons(self._batch, best), self._aimed(_from_centre(best, -1.0))
        event = np.concatenate([best["event"].repeat(early.shape[1]), best["event"], best["event"]])
        directions = np.concatenate([early.reshape(-1, 3), *(vectors(one, "dir") for one in aims)])
        seeds = stacked(
            [_turned(best, event, directions), *(_about_pivot(best, one) for one in turns)]
        )
        seeds["first_m"], seeds["last_m"] = np.where(seeds["first_m"] < 0, -np.inf, 0.0), np.inf
        return _distinct(
            leading(
                stacked([starts, self._improved(seeds, 3)]),
                2 * _MOST_STARTS,
            )
        )

    def _showers_on(self, tracks: Array) -> Array:
        """At each track's brightest flash, and a faint one where its light begins."""
        start_m = np.nan_to_num(tracks["first_m"] + END_MARGIN_M, neginf=np.nan)
        places = (
            flashes_on_tracks(self._batch, tracks).vertices,
            Tracks.of(tracks).advanced(start_m),
        )
        bright, faint = (
            interactions(tracks["event"], vertices, _SEED_GEV, tracks["brightness"].clip(2.0))[
                vertices.are_finite()
            ]
            for vertices in places
        )
        bright["shower_gev"] = self._aimed(bright)[0]["shower_gev"] / 2  # the rest is the muon's
        return stacked([_from_centre(bright), faint])

    def _improved(self, seeds: Array, most: int) -> Array:
        """In stages, after each of which the hopeless are dropped."""
        for share in _MARGIN_SHARES:
            seeds = self._roughly(_distinct(seeds))
            seeds = leading(seeds, most, _MARGIN + share * abs(seeds["log_ratio"]))
        plan = Plan.of(self._settings, _ROUNDS, _HITS)
        return _distinct(leading(refine(self._batch, self._tables, _distinct(seeds), plan), most))

    def _roughly(self, seeds: Array) -> Array:
        return refine(
            self._batch,
            self._tables,
            seeds,
            Plan.of(self._settings, _ROUGH_ROUNDS, _ROUGH_HITS, is_rough=True),
        )

    def _aimed(self, showers: Array) -> tuple[Array, Array]:
        return aimed(self._batch, self._tables, showers)


def _is_lost(tracks: Array) -> Array:
    return np.asarray((tracks["angular_error"] > _LOST_RAD) & (tracks["brightness"] < _FAINT))


def _is_dark_before(tracks: Array) -> Array:
    limit = np.where(tracks["brightness"] > _BRIGHT, _DARK_BEFORE_IF_BRIGHT, _DARK_BEFORE)
    return np.asarray(tracks["before"] < limit)


def _showers_at(flashes: Flashes) -> Array:
    """Their support stands in for a log-ratio."""
    showers = interactions(flashes.event, flashes.vertices, _SEED_GEV, 0.0)
    showers["log_ratio"] = flashes.support
    return showers[flashes.vertices.are_finite()]


def _from_centre(rows: Array, sign: float = 1.0) -> Array:
    """Move each from the centre of its light to its vertex; with a negative sign, back."""
    rows, depth_m = rows.copy(), sign * _USUAL_DEPTH_M
    for axis in "xyz":
        rows[f"pos_{axis}"] -= depth_m * rows[f"dir_{axis}"]
    rows["time"] -= depth_m * NS_PER_M
    return rows


def _about_pivot(rows: Array, angle: float) -> Array:
    """Turned about the vertical."""
    turned, pivot, turn = rows.copy(), rows["pivot_x"] + 1j * rows["pivot_y"], np.exp(1j * angle)
    place = pivot + turn * (rows["pos_x"] + 1j * rows["pos_y"] - pivot)
    heading = turn * (rows["dir_x"] + 1j * rows["dir_y"])
    turned["pos_x"], turned["pos_y"], turned["dir_x"], turned["dir_y"] = (
        place.real,
        place.imag,
        heading.real,
        heading.imag,
    )
    return turned


def _distinct(rows: Array) -> Array:
    """Without those that repeat an earlier one of their event."""
    order = np.argsort(rows["event"], kind="stable")
    event, place, direction = rows["event"][order], vectors(rows, "pos"), vectors(rows, "dir")
    lags = np.arange(1, np.bincount(event).max(initial=0))
    later, lag = np.nonzero(lags <= (np.arange(len(rows)) - np.searchsorted(event, event))[:, None])
    one, other = order[later], order[later - lags[lag]]
    is_near = np.linalg.norm(place[one] - place[other], axis=1) < _SAME_M
    is_parallel = np.linalg.norm(direction[one] - direction[other], axis=1) < _SAME_RAD
    return rows.take(np.delete(order, later[is_near & is_parallel]))


def _turned(rows: Array, event: Array, direction: Array) -> Array:
    """A copy of its event's row for each direction."""
    is_wanted = np.isin(event, rows["event"]) & np.isfinite(direction[:, 0])
    turned = rows.take(np.searchsorted(rows["event"], event[is_wanted]))
    turned["dir_x"], turned["dir_y"], turned["dir_z"] = direction[is_wanted].T
    return turned
