"""Measure the conditions of a stretch on its own events, without their truth.

The counts of all events come first. Then some events are fitted, the conditions are estimated from
what the tracks say, and that is repeated under the new conditions until they stay as they are. In a
sound detector the first look already changes nothing.
"""

import logging
import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, means_by, take
from nemo_reco.conditions import plausibility, timing
from nemo_reco.conditions.calibration_errors import with_errors
from nemo_reco.conditions.changes import Spell
from nemo_reco.conditions.estimating import Estimator
from nemo_reco.conditions.evidence import LEEWAY, Looks
from nemo_reco.conditions.geometry import Epoch
from nemo_reco.conditions.light import AtHome
from nemo_reco.conditions.memory import Memory
from nemo_reco.conditions.sample import Evidence, Sample, joined
from nemo_reco.conditions.state import Assumed, Conditions
from nemo_reco.conditions.string_halves import LEAST_PAIRS, resolution_figures
from nemo_reco.learning.tally import KnownEvents
from nemo_reco.reconstruction.search.loop import Searched
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.health import UNFIT, ResolutionFigures

_FIRST_EVENTS = 1000  # at least so many are looked at, until the conditions are roughly known
_MOST_ROUNDS = 9
_MOST_RESTARTS = 2  # without events whose hits have turned out not to fit
_NS_PER_M = 2.0  # by which a module's move typically delays its hits
_SETTLED_NS = 1.2  # conditions that move the hits by less (rms) are final,
_SETTLED_LIGHT = 0.05  # if they also change the absorption and the efficiencies by less
_SEARCH_AGAIN_NS = 3.0  # after a larger move, the search finds other tracks
_SETTLED_SLIP_NS = 1.5
_MOST_LEEWAY_NS = 5.0
_MOST_REFITS = 6  # of the timing, each to the tracks that the last one gives
_REFITTED_EVENTS = 800
_HALVED_EVENTS = 200, 1000  # at first, and if those disagree
_MOST_ERROR_FACTOR = 1.25  # between the errors that the halves show and the stated ones,
_BUNDLE_ERROR_FACTOR = 0.35  # or so much more from above, where each half sees other muons,
_ERROR_SIGMAS = 2.5  # and so many σ beyond, before those are widened
_REMEMBERED_EVENTS = 4000
_REMEMBERED_KNOTS = 80
_log = logging.getLogger("nemo_reco")


class _Change(NamedTuple):
    """From one estimate of the conditions to another."""

    move_ns: float
    light: float
    slip_ns: float
    """The most by which a clock that had slipped, or has now, is moved."""
    has_new_fault: bool

    @property
    def is_small(self) -> bool:
        is_still = self.move_ns < _SETTLED_NS and self.slip_ns < _SETTLED_SLIP_NS
        return is_still and self.light < _SETTLED_LIGHT and not self.has_new_fault

    @property
    def is_large(self) -> bool:
        """So that the search would find other tracks."""
        return max(self.move_ns, self.slip_ns) > _SEARCH_AGAIN_NS or self.has_new_fault


class Measurement:
    """At first it has only the faults that the counts show. The sample must have some events."""

    def __init__(
        self,
        sample: Sample,
        model: ResponseModel,
        settings: ReconstructionSettings,
        jobs: int | None,
        memory: Memory | None = None,
        always_align: bool = False,
    ) -> None:
        self.sample, self.model, self.looks = sample, model, Looks(sample, model, settings, jobs)
        memory = memory or Memory.blank(sample.stretch.layout)
        self._memory = memory = memory.before(sample.evidence["events"]["key"])
        knots = np.append(memory.knots, sample.knots)
        own_s = [np.median(part) for part in np.split(sample.dates_s, sample.knots[1:])]
        self._dates_s = np.append(memory.dates_s, own_s)
        are_dated = sample.are_dated and np.all(np.diff(self._dates_s) > 0)
        simulation = sample.origin.simulation
        self._estimator = Estimator(
            sample.detectors[0],
            range(int(knots[0]), sample.n_events),
            self._dates_s if are_dated else knots.astype(float),
            AtHome.of(model),
            simulation.settings if simulation else None,
            always_align,
        )
        errors = with_errors(settings, sample.origin).calibration_error
        assumed = Assumed(errors, settings.calibration_error, sample.origin.is_recorded)
        self.evidence = joined([memory.evidence, sample.evidence])
        stated = Conditions.as_stated(sample.stretch.layout, sample.n_events, knots, assumed)
        self.conditions = self.as_counted = self._estimator.from_counts(
            self.evidence, stated, sample.is_enabled
        )
        self.searched: Searched | None = None
        """What the search found under nearly these conditions. The fits start from that."""
        self.resolution: ResolutionFigures | None = None
        self._edges = np.append(knots[0], sample.stretch.first_moments)
        self._of_unfit: Evidence = {}
        """What tells whether hits fit. It is kept of the events that are then left out."""
        self._of_tracks: Evidence = {}
        self._has_looked = False

    @property
    def is_timing_misfit(self) -> bool:
        if self.conditions.are_hits_unfit:
            return False
        is_other_water = timing.scatters_otherwise(self.evidence, self.model)
        return timing.is_misfit(self.evidence) or (is_other_water and not self.conditions.timing)

    def start_from(self, strings: Array, modules: Array) -> None:
        """From these offsets of an earlier alignment."""
        geometry = self.conditions.geometry
        start, of_strings, of_modules = geometry.epochs[0]
        epoch = Epoch(
            start, of_strings._replace(values=strings), of_modules._replace(values=modules)
        )
        self.conditions = self.conditions._replace(geometry=geometry._replace(epochs=[epoch]))

    def calibrate(self) -> None:
        """All that a run does."""
        self.follow_tracks()
        if self.is_timing_misfit:
            if not self._refit_timing():
                factor = timing.error_factor(self.evidence)
                self.conditions = self.conditions._replace(error_factor=factor)
                return
            self._try_sizes(everywhere=True)  # a slightly wrong one passes for a wrong timing
            self._leaves_out(self._wrong_size())
            refitted_under = self.conditions
            self.follow_tracks()
            # A wrong timing can pass for wrong clocks, which the refit has then learnt.
            has_moved = _change(refitted_under, self.conditions).move_ns > _SETTLED_NS
            if has_moved and self.conditions.timing:
                self._refit_timing()
                self.follow_tracks()
        self._check_errors()

    def follow_tracks(self) -> None:
        """Measure the geometry and the light, where the hits fit the detector."""
        self._settle()
        for _ in range(_MOST_RESTARTS):
            on_time, spells = self.evidence.get("on_time"), self._wrong_size()
            if not self._leaves_out(spells) and not (
                on_time and self._leaves_out(plausibility.wrong_times(on_time, self._edges))
            ):
                break
            self._settle()

    def _settle(self) -> None:
        if self.conditions.are_hits_unfit:
            return
        memory, estimator, everything = self._memory, self._estimator, range(len(self.sample))
        is_first, self._has_looked = not self._has_looked, True
        if is_first and "links" in memory.evidence:
            remembered = self.conditions._replace(
                timing=memory.timing(self.model), error_factor=memory.error_factor
            )
            self.conditions = estimator.with_single_faults(
                self.evidence, estimator.from_tracks(self.evidence, remembered)
            )
        numbers, leeway = self._some_pieces(_FIRST_EVENTS) if is_first else everything, LEEWAY
        history, searched_under = [self.conditions], self.conditions
        for turn in range(_MOST_ROUNDS):
            self._gather(self.looks.evidence(self.conditions, numbers, leeway))
            if is_first and not turn and "sizes" not in self._of_unfit:
                self._try_sizes(everywhere=bool(self._wrong_size()))
            if "links" not in self.evidence or self._are_new(self._wrong_size()):
                break
            before, now = history[-1], estimator.from_tracks(self.evidence, history[-1])
            if not (change := _change(before, now)).is_large:
                change = _change(before, now := estimator.with_single_faults(self.evidence, now))
            _log.debug("Round %d of the calibration: %s.", turn + 1, change)
            self.conditions = now
            if (not turn and not any(change)) or (change.is_small and numbers == everything):
                break
            if change.is_large or _change(searched_under, now).is_large:
                searched_under = now
                self.looks.forget_tracks()
            is_cycling = turn > 0 and _change(history[-2], now).is_small  # about a threshold
            if is_cycling and numbers == everything:
                self.conditions = min(before, now, key=lambda either: _change(history[0], either))
                break
            if numbers != everything and (
                is_cycling or not change.is_large or turn >= _MOST_ROUNDS / 2
            ):
                numbers, searched_under = everything, now
                self.looks.forget_tracks()
            history.append(now)
            # More of the move is yet to come, and a fit must be able to follow it.
            spare_ns = min(max(change.move_ns / 3, change.slip_ns), _MOST_LEEWAY_NS)
            leeway = LEEWAY.updated({"string_ns": math.hypot(LEEWAY.string_ns or 0.0, spare_ns)})
        self.searched = self.looks.searched()

    def memory(self) -> Memory:
        """For the stretch that comes next."""
        knots, n_events = self.conditions.knots, self.sample.n_events
        first = max(
            int(np.searchsorted(knots, n_events - _REMEMBERED_EVENTS, "right")) - 1,
            len(knots) - _REMEMBERED_KNOTS,
            0,
        )
        layout, refitted = self.conditions.layout, self.conditions.timing
        network = (refitted and refitted.network) or ()
        error_factor = self.conditions.error_factor if network else 1.0
        everything = Memory(layout, self.evidence, knots, self._dates_s, network, error_factor)
        return everything.between(knots[first], n_events)

    def _gather(self, of_tracks: Evidence) -> None:
        self._of_tracks = of_tracks
        own = [self.sample.evidence, self._of_unfit, of_tracks]
        self.evidence = joined([self._memory.evidence, *own])

    def _try_sizes(self, everywhere: bool) -> None:
        """Or else only where the tracks are not plainly right."""
        on_time = self.evidence.get("on_time")
        spans = plausibility.spans_of(on_time, self._edges) if on_time else ()
        doubtful = [span for span, is_right in spans if everywhere or not is_right]
        stated = self.as_counted._replace(timing=self.conditions.timing)
        kept = {name: table for name, table in self._of_unfit.items() if name != "sizes"}
        self._of_unfit = joined([kept, *(self.looks.sizes(stated, span) for span in doubtful)])
        self._gather(self._of_tracks)

    def _wrong_size(self) -> list[Spell]:
        return plausibility.wrong_size(self.evidence, self._edges)

    def _are_new(self, spells: list[Spell]) -> bool:
        moments = np.arange(self.sample.n_events)
        known = [spell for spell in self.conditions.spells if spell.kind in UNFIT]
        return bool(np.any(_within(spells, moments) & ~_within(known, moments)))

    def _leaves_out(self, spells: list[Spell]) -> bool:
        """Return whether any of them is new. Then all that was measured means nothing."""
        if not (spells := [spell for spell in spells if self._are_new([spell])]):
            return False
        if on_time := self._of_tracks.get("on_time"):
            kept = {"on_time": take(on_time, _within(spells, on_time["moment"]))}
            self._of_unfit = joined([self._of_unfit, kept])
        self.conditions = self.as_counted = self.as_counted._replace(
            spells=self.as_counted.spells + spells
        )
        self.searched, self._has_looked = None, False
        self.looks.forget_tracks()
        self._gather({})
        return True

    def _some_pieces(self, n_events: int) -> range:
        """They are spread over the stretch."""
        return range(len(self.sample))[:: max(self.sample.n_set_aside // n_events, 1)]

    def _refit_timing(self) -> bool:
        """Return whether there are enough tracks for that."""
        numbers, before = self._some_pieces(_REFITTED_EVENTS), None
        for _ in range(_MOST_REFITS):
            periods = [*self.looks.each(lambda fitted: fitted, self.conditions, numbers)]
            if before is not None and timing.have_settled(before, self.looks.tracks()):
                break
            samples = [KnownEvents(part.batch, part.tracks) for part in periods if len(part.tracks)]
            chain = periods[0].chain
            if (model := timing.refitted(self.model, chain.model, samples, chain.settings)) is None:
                return False
            self.conditions = self.conditions._replace(timing=model, error_factor=1.0)
            before, self.searched = self.looks.tracks(), None
            self.looks.forget_tracks()
        evidence = {
            name: table for name, table in self._memory.evidence.items() if name != "timing"
        }
        self._memory = self._memory._replace(evidence=evidence)
        return True

    def _check_errors(self) -> None:
        """Halves that agree too well prove nothing, since they share the biases of a bundle."""
        if "links" not in self._of_tracks or self.sample.n_set_aside < LEAST_PAIRS:
            return
        from_above, model = (
            self.evidence["links"]["from_above"],
            self.conditions.timing or self.model,
        )
        most = _MOST_ERROR_FACTOR + _BUNDLE_ERROR_FACTOR * from_above.mean()
        for numbers in dict.fromkeys(map(self._some_pieces, _HALVED_EVENTS)):
            halves = self.looks.halves(self.conditions, numbers, self.searched)
            if not (found := resolution_figures(*halves, model)) or found.error_factor < most:
                break
        if not found:
            return
        most += _ERROR_SIGMAS * found.error_factor_error
        factor = (
            round(found.error_factor, 2)
            if found.error_factor > (1 if self.conditions.timing else most)
            else 1.0
        )
        self.conditions = self.conditions._replace(error_factor=factor)
        if not self.conditions.timing:  # which was fitted to both halves
            self.resolution = found.changed(resolution_deg=round(factor * found.resolution_deg, 4))


def _within(spells: list[Spell], moments: Array) -> Array:
    return np.asarray(np.any([moments < 0, *(spell.holds(moments) for spell in spells)], axis=0))


def _change(before: Conditions, now: Conditions) -> _Change:
    string, both = now.layout.string, (before, now)
    of_strings = [slip for either in both for slip in either.geometry.slips]
    of_modules = [slip for either in both for slip in either.module_slips]
    has_slipped = np.isin(string, [slip.unit for slip in of_strings])
    has_slipped[[slip.unit for slip in of_modules]] = True
    slip_ns = 0.0
    for moment in {(slip.start + slip.stop) // 2 for slip in of_strings + of_modules}:
        later_ns = now.at(moment).late_ns - before.at(moment).late_ns
        by_string = means_by(
            np.unique(string[has_slipped], return_inverse=True)[1], later_ns[has_slipped, None]
        )
        slip_ns = max(slip_ns, abs(by_string).max())
    squares, light, knots = [], 0.0, now.knots[now.knots >= 0]
    for moment in knots[:: -1 - len(knots) // 10].tolist():
        old, new = before.at(moment), now.at(moment)
        shift_ns = _NS_PER_M * np.linalg.norm(new.shift_m - old.shift_m, axis=1)
        squares.append(np.mean(((new.late_ns - old.late_ns) * ~has_slipped) ** 2 + shift_ns**2))
        for name in ("absorption_scale", "upward_efficiency", "efficiency"):
            logs = np.log(getattr(new, name) / getattr(old, name))
            light = max(light, np.sqrt(np.mean(logs**2)))
    move_ns = np.sqrt(np.mean(squares))
    return _Change(float(move_ns), float(light), float(slip_ns), before.spells != now.spells)
