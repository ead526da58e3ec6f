"""What is drawn of one event, whatever it is drawn with."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco.cherenkov import Medium, emission_point, expected_time, track_coordinates
from nemo_reco.coordinates import angle_between
from nemo_reco.events import Events, offsets_of, vectors
from nemo_reco.results import Results, Status
from nemo_reco.study.accuracy import has_truth, tracks_of
from nemo_reco.study.style import colour_of
from nemo_reco.tracks import Tracks

IN_TIME_NS = (-20.0, 250.0)
_REACH_M = 250.0
"""Further from the track, a hit that is in time is mostly noise."""
_TRACK_OVERHANG_M = 120.0


class Line(NamedTuple):
    label: str
    colour: str
    position: Array
    direction: Array
    time: float
    is_dashed: bool = False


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
    facts: list[str]
    lines: list[Line]
    """Residuals are taken from the first: the chosen fit, or another track if that failed."""
    medium: Medium
    loss_profile: Columns

    @cached_property
    def position(self) -> Array:
        return self.event.hit_position

    def expected_ns(self, position: Array, line: Line) -> Array:
        return expected_time(position, line.position, line.direction, line.time, self.medium)

    @cached_property
    def residual_ns(self) -> Array:
        return np.asarray(self.event.time - self.expected_ns(self.position, self.lines[0]))

    @cached_property
    def along_and_across_m(self) -> tuple[Array, Array]:
        return track_coordinates(self.position, self.lines[0].position, self.lines[0].direction)

    @property
    def emission_m(self) -> Array:
        """Where along the track each hit's direct light would have left it."""
        along, across = self.along_and_across_m
        return emission_point(along, across, self.medium.cot_angle)

    @cached_property
    def is_near(self) -> Array:
        return np.asarray(self.along_and_across_m[1] < _REACH_M)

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
        with np.errstate(divide="ignore", invalid="ignore"):
            walls = (self.box - line.position) / line.direction
        enter, leave = np.nanmax(walls.min(axis=0)), np.nanmin(walls.max(axis=0))
        if not enter < leave:
            nearest = (self.box.mean(axis=0) - line.position) @ line.direction
            enter, leave = nearest + np.array([-0.5, 0.5]) * np.ptp(self.box, axis=0).max()
        return np.asarray(line.position + np.outer([enter, leave], line.direction))

    @property
    def camera_azimuth(self) -> float:
        """Radians. It shows the track nearly from the side, moving to the right."""
        x, y, _ = self.lines[0].direction if self.lines else (1.0, 0.3, 0.0)
        return float(np.arctan2(y, x) - np.radians(75))


def view_of(event: Events, results: Results, method: str | None, title: str) -> EventView:
    """`event` holds one event, and `results` must have a row for it."""
    method = method or ("gsf" if "gsf" in results.tracks else next(iter(results.tracks)))
    row = _row_of(event, results)
    track = tracks_of(results, method)[row : row + 1]
    tables: dict[str, Columns | Array] = {method: track, **event.other_tracks}
    if has_truth(event.truth, 1)[0]:
        tables["true track"] = event.truth
    lines = [_line(label, table, label != method) for label, table in tables.items()]
    lines = [line for line in lines if np.isfinite([*line.position, *line.direction]).all()]
    medium = Medium(**results.metadata.get("settings", {}).get("medium", {}))
    profile = {}
    if results.loss_profile and method == next(iter(results.tracks)):
        rows = slice(*offsets_of(results.events["n_profile"])[row : row + 2])
        profile = {name: column[rows] for name, column in results.loss_profile.items()}
    facts = [_fit_facts(method, track[0]), _event_facts(event, track, lines, method)]
    return EventView(event, title, facts, lines, medium, profile)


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
    colour = "#CC3311" if label == "true track" else colour_of(label)
    return Line(label, colour, position, direction, time, is_dashed)


def _fit_facts(method: str, track: np.void) -> str:
    if track["status"] != Status.FITTED:
        return f"{method}: {Status(track['status']).name.lower().replace('_', ' ')}"
    zenith, azimuth, error = (np.degrees(track[n]) for n in ("zenith", "azimuth", "angular_error"))
    facts = [f"{method}: zenith {zenith:.2f}°", f"azimuth {azimuth:.2f}°"]
    if np.isfinite(error):
        facts.append(f"stated error {error:.2g}°")
    if track["energy"] > 0:
        facts.append(f"energy {_energy_text(track['energy'])}")
    return ", ".join(facts)


def _event_facts(event: Events, track: Array, lines: list[Line], method: str) -> str:
    facts = [f"{len(event.time):,} hits on {len(np.unique(event.pmt)):,} PMTs"]
    for line in lines:
        if line.label != method and track["status"][0] == Status.FITTED:
            angle = angle_between(vectors(track, "dir")[0], line.direction)
            facts.append(f"angle to {line.label} {np.degrees(angle):.3g}°")
    if "energy" in event.truth and event.truth["energy"][0] > 0:
        facts.append(f"true energy {_energy_text(event.truth['energy'][0])}")
    return ", ".join(facts)


def _energy_text(gev: float) -> str:
    step = int(np.clip(np.log10(gev) // 3, 0, 3))
    return f"{float(f'{gev / 1e3**step:.2g}'):g} {'GTPE'[step]}eV"
