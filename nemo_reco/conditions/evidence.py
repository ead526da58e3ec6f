"""Fit the events that were set aside, under the conditions as they are known so far, and put what
the tracks say into tables. Each row also has what was applied, so it outlives the conditions."""

import sys
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from nemo_reco._support.arrays import Array, Columns, stacked
from nemo_reco.conditions.clocks import delays_of
from nemo_reco.conditions.light import light_evidence
from nemo_reco.conditions.links import FEW_STRINGS
from nemo_reco.conditions.plausibility import SIZE_EVENTS, shares_on_time, size_gains, size_sigmas
from nemo_reco.conditions.potassium import noise_counts, with_noise_before_light
from nemo_reco.conditions.sample import Evidence, Piece, Sample, joined
from nemo_reco.conditions.state import Conditions, Corrected, Corrector, sea_of
from nemo_reco.conditions.string_halves import Pairs, fit_halves
from nemo_reco.conditions.timing import timing_sums
from nemo_reco.learning.tally import KnownEvents, first_hits_along
from nemo_reco.parallel.workers import on_threads
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.reconstruction.fit.problem import pose_problem
from nemo_reco.reconstruction.fit.registry import fit_hypotheses
from nemo_reco.reconstruction.hypothesis import empty_hypotheses, rows_where
from nemo_reco.reconstruction.offset_evidence import offset_evidence, sound_tracks
from nemo_reco.reconstruction.search.loop import Searched
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import CalibrationError, ReconstructionSettings

Result = TypeVar("Result")

LEEWAY = CalibrationError(string_ns=1.5, module_ns=1.0, lean_m=0.3)
"""Each track may have offsets of its own, since its showers and its bundle act like them."""
_WIDE_LEEWAY_NS = 15.0  # with which a second fit can follow a clock that is tens of ns off
_TIMED_TRACKS = 300  # about so many test the timing


class Fitted(NamedTuple):
    """Some events of one period."""

    moments: Array
    chain: Reconstructor
    batch: Batch
    module: Array
    """The row in the layout of each of the batch's modules."""
    tracks: Array
    """The sound ones."""


class Looks:
    """It remembers each event's track, from which a later look can start."""

    def __init__(
        self,
        sample: Sample,
        model: ResponseModel,
        settings: ReconstructionSettings,
        jobs: int | None,
    ) -> None:
        self.sample, self._model, self._jobs = sample, model, jobs
        self._corrector = Corrector(settings)
        self.is_wanted: Callable[[Array], Array] = lambda moments: moments >= 0
        self._tracks: dict[int, Array] = {}
        self._searched: dict[int, list[Searched]] = {}
        self._on_time: dict[int, list[Evidence]] = {}
        """All by piece, with moments for events. The tracks are on the input's clock."""

    def forget_tracks(self) -> None:
        """So that the next look searches anew."""
        self._tracks.clear()
        self._searched.clear()
        self._on_time.clear()

    def tracks(self) -> Array:
        return stacked(
            [empty_hypotheses(0), *(self._tracks[number] for number in sorted(self._tracks))]
        )

    def searched(self) -> Searched | None:
        parts = [part for number in sorted(self._searched) for part in self._searched[number]]
        if not parts:
            return None
        candidates, *others = zip(*parts, strict=True)
        return Searched(stacked(candidates), *map(np.concatenate, others))

    def each(
        self, work: Callable[[Fitted], Result], conditions: Conditions, numbers: Iterable[int]
    ) -> Iterator[Result]:
        """For each period of each of these pieces."""

        def of_piece(piece: Piece) -> list[Result]:
            return [work(fitted) for fitted in self._fitted(piece, conditions)]

        for results in on_threads(of_piece, self.sample.pieces(numbers), self._jobs):
            yield from results

    def evidence(
        self, conditions: Conditions, numbers: range, leeway: CalibrationError = LEEWAY
    ) -> Evidence:
        """Each track's strings may be off by the `leeway`."""

        def of_period(fitted: Fitted) -> Evidence:
            if not len(fitted.tracks):
                return {}
            tables = _of_offsets(fitted, conditions, leeway) | _of_delays(fitted, conditions)
            tables |= _of_light(fitted, conditions)
            if fitted.chain.model.network:
                tables["timing"] = _of_timing(fitted, 1 + _TIMED_TRACKS // len(numbers))
            return tables

        tables = [*self.each(of_period, conditions, numbers)]
        return joined(
            [*tables, *(part for n in sorted(self._on_time) for part in self._on_time[n])]
        )

    def sizes(self, conditions: Conditions, span: range) -> Evidence:
        """Of the last events among these moments, which a later stretch is likeliest to share."""
        found, n_events, (fewest, most) = Evidence(), 0, SIZE_EVENTS
        for piece in self.sample.pieces(reversed(range(len(self.sample)))):
            for moments, (events, chain, _) in self._periods(piece, conditions, span):
                gains = size_gains(events[:fewest], chain)
                found = joined([{"sizes": {"moment": moments[gains.pop("event")]} | gains}, found])
                n_events += len(moments[:fewest])
                if n_events >= (most if size_sigmas(found["sizes"]["gain"]) > 0 else fewest):
                    return found
        return found

    def halves(
        self, conditions: Conditions, numbers: range, searched: Searched | None
    ) -> tuple[Pairs, Array, str]:
        """The tracks' halves, the errors of the selected tracks, and what was halved. Half of a
        few strings points so poorly that it stays at the start, which both share."""
        by_floors = conditions.layout.string.max() + 1 < FEW_STRINGS

        def of_piece(piece: Piece) -> list[tuple[Pairs, Array]]:
            parts = []
            for moments, (events, chain, _) in self._periods(
                piece, conditions._replace(error_factor=1.0)
            ):
                batch, model, settings = chain.prepare(events), chain.model, chain.settings
                found = Findings(batch, model, settings, known=searched and searched.among(moments))
                posterior = found.posterior("gsf")
                columns = chain.columns_of(found, posterior, "gsf")
                pairs = fit_halves(
                    batch, sound_tracks(posterior), "gsf", model, settings, by_floors
                )
                parts.append((pairs, columns["angular_error"][columns["selected"]]))
            return parts

        parts = on_threads(of_piece, self.sample.pieces(numbers), self._jobs)
        pairs, errors = zip(*(part for of_piece in parts for part in of_piece), strict=True)
        return Pairs.joined(pairs), np.concatenate(errors), "floors" if by_floors else "strings"

    def _periods(
        self, piece: Piece, conditions: Conditions, span: range = range(sys.maxsize)
    ) -> Iterator[tuple[Array, Corrected]]:
        """Without those whose hits do not fit."""
        first, end = max(piece.moments[0], span.start), min(piece.moments[-1] + 1, span.stop)
        for start, stop in conditions.periods(int(first), int(end)):
            is_within = (piece.moments >= start) & (piece.moments < stop)
            is_within &= conditions.do_hits_fit(start)
            if (is_within := is_within & self.is_wanted(piece.moments)).any():
                events = piece.events if is_within.all() else piece.events[is_within]
                corrected = self._corrector.corrected(events, self._model, conditions, start)
                yield piece.moments[is_within], corrected

    def _fitted(self, piece: Piece, conditions: Conditions) -> list[Fitted]:
        known, periods, kept = self._tracks.get(piece.number), [], []
        for moments, (events, chain, module) in self._periods(piece, conditions):
            batch, settings = chain.prepare(events), _quickly(chain.settings)
            if known is None:
                found = Findings(batch, chain.model, settings)
                posterior, searched = found.posterior("gsf"), found.searched()
                tracks, on_time = sound_tracks(posterior), shares_on_time(found, posterior.best)
                on_time["moment"] = moments[on_time.pop("event")]
                self._on_time.setdefault(piece.number, []).append({"on_time": on_time})
                searched.candidates["event"] = moments[searched.candidates["event"]]
                self._searched.setdefault(piece.number, []).append(searched)
            else:
                tracks = rows_where(known, np.isin(known["event"], moments))
                tracks["event"] = np.searchsorted(moments, tracks["event"])
                tracks["time"] -= batch.prepared.time_offset[tracks["event"]]
                tracks = fit_hypotheses(batch, tracks, "gsf", chain.model, settings).hypotheses
            periods.append(Fitted(moments, chain, batch, module[chain.index.leading_pmts], tracks))
            kept.append(tracks := tracks.copy())
            tracks["time"] += batch.prepared.time_offset[tracks["event"]]
            tracks["event"] = moments[tracks["event"]]
        if kept:
            self._tracks[piece.number] = stacked(kept)
        return periods


@lru_cache(8)
def _quickly(settings: ReconstructionSettings) -> ReconstructionSettings:
    return settings.updated({"resolve_bundles": False, "passes": 1, "gsf.branching_hits": 0})


@lru_cache(8)
def _with_leeways(
    settings: ReconstructionSettings, leeway: CalibrationError
) -> list[ReconstructionSettings]:
    wide = leeway.updated({"string_ns": _WIDE_LEEWAY_NS})
    return [_quickly(settings).updated({"calibration_error": errors}) for errors in (leeway, wide)]


def _of_timing(fitted: Fitted, most_tracks: int) -> Columns:
    model, tracks = fitted.chain.model, fitted.tracks[:most_tracks]
    hits = first_hits_along([KnownEvents(fitted.batch, tracks)], model, fitted.chain.settings)
    return {"moment": fitted.moments[:1]} | timing_sums(hits, len(tracks), model)


def _of_offsets(fitted: Fitted, conditions: Conditions, leeway: CalibrationError) -> Evidence:
    settings, widely = _with_leeways(fitted.chain.settings, leeway)
    problem, moment = (
        pose_problem(fitted.batch, fitted.tracks.copy(), settings),
        int(fitted.moments[0]),
    )
    wide = offset_evidence(fitted.batch, fitted.tracks, problem, widely)
    found = offset_evidence(fitted.batch, fitted.tracks, problem, settings)
    tracks, epoch = fitted.tracks[found.blocks.track], conditions.geometry.epoch_at(moment)
    string = conditions.layout.string[fitted.module[found.module_on_string]]
    bend_m = conditions.geometry.bend_m[conditions.knot_at(moment)]
    links = {
        "moment": fitted.moments[tracks["event"]],
        "string": string,
        "from_above": tracks["dir_z"] < 0,
        "score": found.string_score,
        "local": found.blocks.local,
        "taken": found.blocks.taken,
        "wide_score": wide.string_score[:, 0],
        "wide_information": wide.blocks.diagonal()[:, 0],
        "offsets": epoch.strings.values[string],
        "bend_m": np.tile(bend_m, (len(string), 1)),
        "slip_ns": conditions.slipped_ns(moment)[string],
    }
    of_hits = {
        "module": found.module,
        "score": found.module_score,
        "information": found.module_information,
    }
    size = {
        "moment": np.unique(links["moment"]),
        "score": found.size_score,
        "information": found.size_information,
        "applied": np.tile(conditions.oversize, (len(found.size_score), 1)),
    }
    modules = _by_module(of_hits, fitted, epoch.modules.values)
    return {"links": links, "modules": modules, "size": size}


def _of_delays(fitted: Fitted, conditions: Conditions) -> Evidence:
    moment, string = int(fitted.moments[0]), conditions.layout.string
    tables = {}
    for name, delays, unit, applied_ns in zip(
        ("string_delays", "module_delays"),
        delays_of(fitted.batch, fitted.tracks),
        (string[fitted.module], fitted.module),
        (conditions.strings_at(moment)[0][:, 0], conditions.module_late_ns(moment)),
        strict=True,
    ):
        tables[name] = {
            "moment": fitted.moments[delays["event"]],
            "unit": unit[delays["module"]],
            "delay_ns": delays["delay_ns"],
            "applied_ns": applied_ns[unit[delays["module"]]],
        }
    return tables


def _of_light(fitted: Fitted, conditions: Conditions) -> Evidence:
    absorption = conditions.absorption.value[conditions.knot_at(int(fitted.moments[0]))]
    sea = sea_of(fitted.chain.detector)
    noise = noise_counts(fitted.batch, fitted.tracks, sea.module)
    batch = with_noise_before_light(fitted.batch, noise)
    tracks, modules, strings = light_evidence(batch, fitted.tracks, sea, absorption)
    for table in (tracks, strings, noise):
        table["moment"] = fitted.moments[table.pop("event")]
    strings["string"] = conditions.layout.string[fitted.module[strings.pop("module")]]
    of_modules = _by_module(modules, fitted, np.log(conditions.module_efficiency))
    return {"light": tracks, "module_light": of_modules, "deafness": strings, "noise": noise}


def _by_module(rows: Columns, fitted: Fitted, applied: Array) -> Columns:
    """The sums over the period's tracks."""
    module, row = np.unique(fitted.module[rows["module"]], return_inverse=True)
    terms = {
        "score": rows["score"],
        "information": rows["information"],
        "scatter": rows["score"] ** 2,
    }
    sums = {
        name: np.bincount(row, values, len(module)).astype(np.float32)
        for name, values in terms.items()
    }
    moment = np.full(len(module), fitted.moments[0])
    return {
        "moment": moment,
        "module": module,
        "applied": applied[module].astype(np.float32),
    } | sums
