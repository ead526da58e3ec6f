"""What is drawn of one event, whatever it is drawn with."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco._support.errors import InputError
from nemo_reco.analysis.accuracy import has_truth
from nemo_reco.analysis.origin import energy_text
from nemo_reco.graphics.style import colour_of
from nemo_reco.reconstruction.columns.selections import MIN_QUALITY, MIN_TRACK_SCORE
from nemo_reco.tables.columns import Status
from nemo_reco.tables.events import Events
from nemo_reco.tables.results import Results, taken
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.cherenkov import (
    NS_PER_M,
    Medium,
    emission_point,
    expected_time,
    track_coordinates,
)
from nemo_reco.telescope.coordinates import angle_between
from nemo_reco.telescope.dates import date_text, utc_of

IN_TIME_NS = (-20.0, 250.0)
_TRUE_COLOUR = "#CC3311"
_REACH_M = 250.0
"""Further from the track, a hit that is in time is mostly noise."""
_TRACK_OVERHANG_M = 120.0
_SHOWER_ARROW = 0.15
"""Its length, as a share of the detector's size."""


class Line(NamedTuple):
    label: str
    colour: str
    position: Array
    direction: Array
    time: float
    is_dashed: bool = False
    start_m: float = -math.inf
    """From `position` to the vertex, if the track or the shower has one."""
    is_shower: bool = False

    def starting_at(self, vertex: Array) -> "Line":
        return self._replace(start_m=float((vertex - self.position) @ self.direction))


class LitModules(NamedTuple):
    position: Array
    first_time_ns: Array
    charge_pe: Array

    def relative_size(self) -> Array:
        """A diameter of at most 1. The charges span decades, so it grows as a small power."""
        return np.asarray((self.charge_pe / self.charge_pe.max(initial=30.0)) ** 0.3)

    def time_range_ns(self) -> tuple[float, float]:
        """Without the few stray hits that would take up the whole colour scale."""
        low, high = np.quantile(self.first_time_ns, [0.01, 0.99]) if len(self.position) else (0, 0)
        return float(low), float(max(high, low + 1))


@dataclass(frozen=True, eq=False)
class EventView:
    event: Events
    title: str
    verdict: str
    facts: list[str]
    lines: list[Line]
    """Residuals are taken from the first: the chosen fit, or another track if that failed."""
    medium: Medium
    loss_profile: Columns
    hypotheses: Array | None
    """The posterior on the first line's direction."""

    @cached_property
    def position(self) -> Array:
        return self.event.hit_position

    def expected_ns(self, position: Array, line: Line) -> Array:
        """Of the first light: from the cone, or else from the vertex."""
        of_cone = expected_time(position, line.position, line.direction, line.time, self.medium)
        if not math.isfinite(line.start_m):
            return of_cone
        distance_m = np.linalg.norm(
            position - line.position - line.start_m * line.direction, axis=1
        )
        of_vertex = line.time + (line.start_m + self.medium.group_index * distance_m) * NS_PER_M
        along, across = track_coordinates(position, line.position, line.direction)
        is_behind = emission_point(along, across, self.medium.cot_angle) < line.start_m
        return np.where(is_behind | line.is_shower, of_vertex, of_cone)

    @cached_property
    def residual_ns(self) -> Array:
        return np.asarray(self.event.time - self.expected_ns(self.position, self.lines[0]))

    @cached_property
    def along_and_across_m(self) -> tuple[Array, Array]:
        return track_coordinates(self.position, self.lines[0].position, self.lines[0].direction)

    @cached_property
    def is_near(self) -> Array:
        (along, across), line = self.along_and_across_m, self.lines[0]
        beyond_m = along if line.is_shower else np.minimum(along - line.start_m, 0)
        return np.asarray(np.hypot(across, beyond_m) < _REACH_M)

    @cached_property
    def is_in_time(self) -> Array:
        """The hits that are drawn in colour: all of them if there is no track."""
        if not self.lines:
            return np.ones(len(self.position), bool)
        return (
            self.is_near & (self.residual_ns > IN_TIME_NS[0]) & (self.residual_ns < IN_TIME_NS[1])
        )

    @cached_property
    def start_ns(self) -> float:
        times = self.event.time[self.is_in_time]
        return float(times.min()) if len(times) else self.lines[0].time if self.lines else 0.0

    @cached_property
    def lit_modules(self) -> LitModules:
        hits = np.flatnonzero(self.is_in_time)
        hits = hits[np.argsort(self.event.time[hits])]
        module = self.event.detector.module_id[self.event.pmt[hits]]
        _, first, group = np.unique(module, return_index=True, return_inverse=True)
        return LitModules(
            self.position[hits[first]],
            self.event.time[hits[first]] - self.start_ns,
            np.bincount(group, self.event.charge[hits]).astype(float),
        )

    @cached_property
    def other_hit_positions(self) -> Array:
        """One for each module that has hits, but none in time."""
        module = self.event.detector.module_id[self.event.pmt]
        ids, first = np.unique(module, return_index=True)
        return np.asarray(self.position[first[~np.isin(ids, module[self.is_in_time])]])

    @cached_property
    def strings(self) -> dict[int, Array]:
        """The foot and the top of each string, by id."""
        detector, ends = self.event.detector, {}
        for string in np.unique(detector.string_id):
            pmts = detector.position[detector.string_id == string]
            x, y, _ = pmts.mean(axis=0)
            ends[int(string)] = np.array([[x, y, pmts[:, 2].min()], [x, y, pmts[:, 2].max()]])
        return ends

    @cached_property
    def box(self) -> Array:
        """Two corners, a little outside the detector."""
        pmts = np.vstack([self.event.detector.position, self.position])
        pmts = pmts if len(pmts) else np.zeros((1, 3))
        margin = min(_TRACK_OVERHANG_M, 0.12 * np.ptp(pmts, axis=0).max() + 10)
        return np.array([pmts.min(axis=0) - margin, pmts.max(axis=0) + margin])

    def ends_of(self, line: Line) -> Array:
        """Where a track enters and leaves `box`; for one that misses it, a stretch nearby."""
        size_m = np.ptp(self.box, axis=0).max()
        if line.is_shower:
            return np.asarray(line.position + np.outer([0, _SHOWER_ARROW * size_m], line.direction))
        with np.errstate(divide="ignore", invalid="ignore"):
            walls = (self.box - line.position) / line.direction
        enter, leave = np.nanmax(walls.min(axis=0)), np.nanmin(walls.max(axis=0))
        if not enter < leave:
            nearest = (self.box.mean(axis=0) - line.position) @ line.direction
            enter, leave = nearest - size_m / 2, nearest + size_m / 2
        return np.asarray(
            line.position + np.outer([max(enter, min(line.start_m, leave)), leave], line.direction)
        )

    @property
    def camera_azimuth(self) -> float:
        """Radians. It shows the track nearly from the side, moving to the right."""
        x, y, _ = self.lines[0].direction if self.lines else (1.0, 0.3, 0.0)
        return float(np.arctan2(y, x) - np.radians(75))


def view_of(event: Events, results: Results, method: str | None, title: str) -> EventView:
    """`event` holds one event, and `results` must have a row for it."""
    method = method or results.main_method
    medium = results.provenance.settings.medium
    results = taken(results, np.array([_row_of(event, results)]))
    track, shower = results.table_of("tracks", method), results.showers.get(method)
    has_shower = shower is not None and shower["status"][0] == Status.FITTED
    if has_shower and track["track_score"][0] <= MIN_TRACK_SCORE:
        label, fit, hypotheses, profile = f"{method} shower", results.showers[method], shower, {}
        lines = [_line(label, fit, False)._replace(start_m=0.0, is_shower=True)]
    else:
        label, fit = method, track
        hypotheses = results.hypotheses.get(method) if track["n_hypotheses"][0] else None
        profile = results.loss_profile if method == next(iter(results.tracks)) else {}
        line = _line(method, track, False)
        lines = [line.starting_at(vectors(track, "start")[0]) if track["is_starting"][0] else line]
        lines += [_line(name, table, True) for name, table in event.other_tracks.items()]
    lines += _true_lines(event.truth)
    lines = [line for line in lines if _is_known(line)]
    facts = [_fit_facts(label, fit[0]), _event_facts(event, fit, lines, label)]
    if record := _record_facts(event, fit[0]):
        facts.insert(0, record)
    verdict = _verdict(track[0], method in results.covariance)
    return EventView(event, title, verdict, facts, lines, medium, profile, hypotheses)


def _true_lines(truth: Columns) -> list[Line]:
    has_vertex = "vertex_time" in truth and np.isfinite(truth["vertex_x"][0])
    if has_truth(truth, 1)[0]:
        line = _line("true track", truth, True)
        return [line.starting_at(vectors(truth, "vertex")[0]) if has_vertex else line]
    if not has_vertex:
        return []
    place = vectors(truth, "vertex")[0], vectors(truth, "neutrino_dir")[0], truth["vertex_time"][0]
    return [Line("true shower", _TRUE_COLOUR, *place, True, 0.0, True)]


def _row_of(event: Events, results: Results) -> int:
    """Ids can repeat, and the results may be those of another file, so more must match."""
    event_id = event.event_id[0]
    matches = results.events["event_id"] == event_id
    if not matches.any():
        raise InputError(f"the results have no event {event_id}", "Give those of this input.")
    for name, value in [*event.table.items(), ("n_hits", event.n_hits)]:
        if name in ("run_id", "frame_index", "n_hits") and name in results.events:
            matches &= results.events[name] == value[0]
    if not matches.any():
        cure = "Give the results of this input, with the same geometry."
        raise InputError(f"event {event_id} of the results has other hits", cure)
    return int(matches.argmax())


def _line(label: str, table: Columns | Array, is_dashed: bool) -> Line:
    (position,), (direction,), (time,) = Tracks.of(table).normalised()
    colour = _TRUE_COLOUR if label == "true track" else colour_of(label.removesuffix(" shower"))
    return Line(label, colour, position, direction, time, is_dashed)


def _verdict(track: np.void, is_ours: bool) -> str:
    if track["status"] != Status.FITTED:
        return "No track"
    way = "up-going" if track["dir_z"] > 0 else "down-going"
    if not is_ours:
        return f"Another program's {way} track"
    if track["track_score"] <= MIN_TRACK_SCORE:
        return "A shower" if track["quality"] > MIN_QUALITY else "Perhaps only noise"
    kind = f"{way} {'starting ' * bool(track['is_starting'])}track"
    if track["neutrino_candidate"]:
        return f"Neutrino candidate: {kind}"
    return f"{'Selected' if track['selected'] else 'Not selected'}: {kind}"


def _record_facts(event: Events, fit: np.void) -> str:
    facts, (utc_s,) = [], utc_of(event.table, np.array([fit["time"]]))
    if np.isfinite(utc_s):
        facts.append(f"{date_text(utc_s, 'ms')} UTC")
    if "run_id" in event.table:
        facts.append(f"run {event.table['run_id'][0]}")
    if np.isfinite(fit["ra"]):
        facts.append(f"RA {np.degrees(fit['ra']):.2f}°, Dec {np.degrees(fit['dec']):.2f}°")
    return ", ".join(facts)


def _is_known(line: Line) -> bool:
    """A true track may lack its time. A user's own cannot be held against the hits without it."""
    time_ns = 0 if line.is_dashed else line.time
    return bool(np.isfinite([*line.position, *line.direction, time_ns]).all())


def _fit_facts(method: str, track: np.void) -> str:
    if track["status"] != Status.FITTED:
        return f"{method}: {Status(track['status']).name.lower().replace('_', ' ')}"
    zenith, azimuth, error = (np.degrees(track[n]) for n in ("zenith", "azimuth", "angular_error"))
    facts = [f"{method}: zenith {zenith:.2f}°", f"azimuth {azimuth:.2f}°"]
    if np.isnan(track["pos_x"] + track["time"]):
        facts.append("not drawn, since it has no place or no time")
    if np.isfinite(error):
        facts.append(f"stated error {error:.2g}°")
    if np.isfinite(track["quality"]):
        facts.append(f"quality {track['quality']:,.0f}")
    if track["energy"] > 0:
        facts.append(f"energy {energy_text(track['energy'])}")
    if "is_starting" in (track.dtype.names or ()) and track["is_starting"]:
        hadrons = track["vertex_energy"]
        facts.append(
            "starts inside" + (f" with hadrons of {energy_text(hadrons)}" if hadrons > 0 else "")
        )
    return ", ".join(facts)


def _event_facts(event: Events, track: Array, lines: list[Line], method: str) -> str:
    facts = [f"{len(event.time):,} hits on {len(np.unique(event.pmt)):,} PMTs"]
    for line in lines:
        if line.label != method and track["status"][0] == Status.FITTED:
            angle = angle_between(vectors(track, "dir")[0], line.direction)
            facts.append(f"angle to {line.label} {np.degrees(angle):.3g}°")
    for name, words in {"energy": "true energy", "neutrino_energy": "neutrino of"}.items():
        if name in event.truth and event.truth[name][0] > 0:
            facts.append(f"{words} {energy_text(event.truth[name][0])}")
    return ", ".join(facts)
