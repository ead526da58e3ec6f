"""The search: each seeder in turn proposes hypotheses while it has any, and all are refined alike.

A seeder is a function of the `Search` and its own `Progress`. It leaves seeds in the work space,
and returns False once it has no more to offer. To add one, give it a line in `_propose`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline, lean_kernel, spliced
from nemo_reco.kernels.lanes import LANES, block, where
from nemo_reco.kernels.numerics import clip
from nemo_reco.kernels.references import by_reference
from nemo_reco.kernels.symmetric6 import ZEROS, Six, diagonal_of, dot6, inverse, scaled6, times
from nemo_reco.reconstruction.context import Batch, event_of
from nemo_reco.reconstruction.evidence.log_ratio import assess
from nemo_reco.reconstruction.fit.climb import NO_OFFSETS, Plan, climb, expected_information
from nemo_reco.reconstruction.hypothesis import (
    MIN_HITS,
    N_TOPOLOGIES,
    RIVAL_SHARE,
    SHOWER,
    TRACK,
    State,
    best_of,
    clear,
    empty_hypotheses,
    enlist,
    move,
    recentre,
    rows_where,
    topology_of,
    twin_row,
)
from nemo_reco.reconstruction.measurements.choice import choose_hits
from nemo_reco.reconstruction.measurements.table import task_of
from nemo_reco.reconstruction.search.images import (
    images_of_the_track,
    shakes,
    the_track_farther_out,
    turns_of_the_starting_track,
)
from nemo_reco.reconstruction.search.pulses import STRONG, Pulse, count_sure, find_pulses, keep_best
from nemo_reco.reconstruction.search.shower_seeds import (
    muons_from_showers,
    showers_near_anchors,
    showers_on_tracks,
)
from nemo_reco.reconstruction.search.state import (
    MOST_CANDIDATES,
    MOST_STRONG_PULSES,
    SAME_SHOWER_RAD,
    Progress,
    Search,
    Spare,
    Workspace,
    best_log_ratio,
)
from nemo_reco.reconstruction.search.track_seeds import (
    as_a_bundle,
    past_an_anchor,
    the_given_start,
    through_strong_pulses,
)
from nemo_reco.reconstruction.sources import FAINTEST_PE
from nemo_reco.settings.reconstruction import ReconstructionSettings

(
    _STRONG_PULSES,
    _ANCHORS,
    _IMAGES,
    _FARTHER_OUT,
    _SHAKES,
    _BUNDLE,
    _SHOWERS,
    _SHOWERS_ON_TRACKS,
    _MUONS_FROM_SHOWERS,
    _TURNS,
    _GIVEN,
) = range(11)
"""The seeders, in the order in which they get their turns."""

_FRUITFUL_GAIN = 3.0  # in Λ: a seeder's turn that gains less is fruitless
_FIRST_BRIGHTNESS = 2.0  # the first guess at a muon's, without sure pulses
_BRIGHTNESS_PER_SURE_SQUARED = 0.3  # it grows with the square of their number
_MOST_FIRST_BRIGHTNESS = 1e5
_BRIGHT_SURE_PULSES = 6  # an event with so many is bright: seeders use only strong pulses
_NARROWER_FROM_BRIGHTNESS = 3.0  # above it, the search's `faintest_pe` grows in proportion,
_MOST_NARROWING = 30.0  # up to this factor
_POOLED_OVER_FAINTEST = 40.0  # a module that expects under this times that light is pooled,
_LEAST_POOLED_PE = 4.0  # and so is one that expects under this
_LEEWAY_FACTOR = 10.0  # the `leeway` of `assess`
_MOST_ROUNDS = 3  # of a survey and a fit, for one seed
_MOST_FIT_STEPS = 7
_MOST_FIT_HITS = 64
_TRACK_ANNEALING_NS = 2.5  # how far off a seed may be in its first fit
_SHOWER_ANNEALING_NS = 12.0  # the same for one with a shower
_SAME_TRACK_RAD = 0.006  # a seed within this angle of a candidate is its twin
_SAME_AFTER_STEP_FACTOR = 0.3  # on that angle, once the seed has been fitted
_LEAST_SEED_SHARE = 0.2  # a seed whose Λ is under this share of the one to beat is not refined
_LEAST_FIT_SHARE = 0.97  # under this share, a fitted one gets no further round
_HOPELESS_MARGIN = 10.0  # in Λ, by which either may fall short
_MOST_SETBACK = 3.0  # in Λ: a step that loses more is tried once more, shorter
_SETBACK_SHARE = 0.002  # of Λ, that it may lose beyond that
_SHORTER_STEP_FACTOR = 0.4
_LAST_STEP_CHI_SQUARED = 6.0  # a smaller step is the last: the fitters do the rest
_LAST_STEP_SHARE = 0.02  # of Λ, that is added to that χ²


class Searched(NamedTuple):
    """The candidates of some events, without the empty rows."""

    candidates: Array
    place: Array
    """Of each among its event's rows."""
    time_offset: Array
    """From which its time counts. That moves if a clock is corrected."""
    seconds: Array
    """Its share of the processor time that the search took."""

    @classmethod
    def of(cls, candidates: Array, batch: Batch, seconds: float) -> "Searched":
        rows = np.flatnonzero(np.isfinite(candidates["log_ratio"]))
        event, place = np.divmod(rows, N_TOPOLOGIES * MOST_CANDIDATES)
        shares = np.full(len(rows), seconds) / len(rows)
        return cls(candidates.take(rows), place, batch.prepared.time_offset[event], shares)

    def among(self, events: Array) -> "Searched":
        """Those of these events, in order, which are then numbered from 0."""
        is_among = np.isin(self.candidates["event"], events)
        candidates = rows_where(self.candidates, is_among)
        candidates["event"] = np.searchsorted(events, candidates["event"])
        return Searched(candidates, *(column[is_among] for column in self[1:]))


def search(
    batch: Batch,
    settings: ReconstructionSettings,
    starts: Array | None = None,
    known: Searched | None = None,
) -> Array:
    """The best few of each topology; shape (events, topologies, `MOST_CANDIDATES`).

    With `starts`, one for each event, only those are refined, and set against a shower. The events
    of `known` are not searched again.
    """
    candidates = empty_hypotheses((len(batch.prepared.n_hits), N_TOPOLOGIES, MOST_CANDIDATES))
    work, is_new = Workspace.sized_for(batch, settings), np.ones(len(candidates), bool)
    if known is not None:
        event, found = known.candidates["event"], known.candidates.copy()
        found["time"] += known.time_offset - batch.prepared.time_offset[event]
        candidates.put(event * N_TOPOLOGIES * MOST_CANDIDATES + known.place, found)
        is_new[event] = False
    seeders = np.array([_GIVEN, _BUNDLE, _SHOWERS])
    if starts is None:
        seeders, starts = np.arange(_GIVEN), empty_hypotheses(len(candidates))
    _search_all(batch, seeders, starts, np.flatnonzero(is_new), work, candidates)
    return candidates


def seeder_by_seeder(
    batch: Batch, settings: ReconstructionSettings
) -> Iterator[tuple[Array, Array]]:
    """For studies of the search: after each seeder, its turns in each event, and the candidates."""
    n_events, work = len(batch.prepared.n_hits), Workspace.sized_for(batch, settings)
    candidates = empty_hypotheses((n_events, N_TOPOLOGIES, MOST_CANDIDATES))
    starts, rows = empty_hypotheses(n_events), np.arange(n_events)[:, None]
    for seeder in np.arange(_GIVEN)[:, None]:
        turns = [_search_all(batch, seeder, starts, row, work, candidates) for row in rows]
        yield np.array(turns), candidates.copy()


def search_showers(batch: Batch, settings: ReconstructionSettings, candidates: Array) -> Array:
    """What `search` found, with a shower also for the events that are plainly none."""
    candidates, work = candidates.copy(), Workspace.sized_for(batch, settings)
    work.effort["wants_showers"] = True
    starts, events = empty_hypotheses(len(candidates)), np.arange(len(candidates))
    _search_all(batch, np.array([_SHOWERS]), starts, events, work, candidates)
    return candidates


@lean_kernel
def _search_all(
    batch: Batch, seeders: Array, starts: Array, events: Array, work: Workspace, candidates: Array
) -> int:
    """Return the number of turns."""
    batch, work, n_turns = by_reference(batch), by_reference(work), 0
    for index in events:
        search = _begin(batch, index, starts[index], candidates[index], work)
        for seeder in seeders:
            progress = Progress(0, 0)
            while True:
                before, work.effort.bar = best_log_ratio(search.candidates), 0.0
                clear(work.seeds)
                if not _propose(seeder, search, progress):
                    break
                while best_of(work.seeds).log_ratio > -math.inf:
                    seed = best_of(work.seeds)
                    seed.event = index
                    _refine(search, seed)
                    seed.log_ratio = -math.inf
                is_fruitful = best_log_ratio(search.candidates) > before + _FRUITFUL_GAIN
                progress = Progress(progress.turn + 1, 0 if is_fruitful else progress.fruitless + 1)
            n_turns += progress.turn
    return n_turns


@compiled
def _propose(seeder: int, search: Search, progress: Progress) -> bool:
    if seeder == _STRONG_PULSES:
        return through_strong_pulses(search, progress)
    if seeder == _ANCHORS:
        return past_an_anchor(search, progress)
    if seeder == _IMAGES:
        return images_of_the_track(search, progress)
    if seeder == _FARTHER_OUT:
        return the_track_farther_out(search, progress)
    if seeder == _SHAKES:
        return shakes(search, progress)
    if seeder == _BUNDLE:
        return as_a_bundle(search, progress)
    if seeder == _SHOWERS:
        return showers_near_anchors(search, progress)
    if seeder == _SHOWERS_ON_TRACKS:
        return showers_on_tracks(search, progress)
    if seeder == _MUONS_FROM_SHOWERS:
        return muons_from_showers(search, progress)
    if seeder == _TURNS:
        return turns_of_the_starting_track(search, progress)
    return the_given_start(search, progress)


@spliced
def _begin(batch: Batch, index: int, start: Record, candidates: Array, work: Workspace) -> Search:
    event, effort = event_of(batch, index), work.effort
    useful = pulses = work.pulses[:, : find_pulses(event, work.pulses)]
    n_sure = count_sure(pulses)
    effort.brightness = min(
        _FIRST_BRIGHTNESS + _BRIGHTNESS_PER_SURE_SQUARED * n_sure**2, _MOST_FIRST_BRIGHTNESS
    )
    narrowing = clip(effort.brightness / _NARROWER_FROM_BRIGHTNESS, 1.0, _MOST_NARROWING)
    effort.faintest_pe = FAINTEST_PE * narrowing
    if n_sure >= _BRIGHT_SURE_PULSES:
        for first in range(0, pulses.shape[1], LANES):
            strength = pulses[Pulse.STRENGTH, block(first)]
            pulses[Pulse.MERIT, block(first)] = where(strength > STRONG, strength, -math.inf)
        useful = work.strong_pulses[:, : keep_best(pulses, MOST_STRONG_PULSES, work.strong_pulses)]
    return by_reference(Search(event, pulses, useful, start, candidates, work))


@compiled
def _refine(search: Search, seed: Record) -> None:
    """In rounds of a survey and a fit to the best hits, and enlist it among the candidates."""
    work, topology = search.work, topology_of(seed)
    rivals = search.candidates[topology]
    before = work.spare[Spare.BEFORE_STEP]
    bar = _to_beat(search, topology)
    same_angle = _SAME_TRACK_RAD if topology == TRACK else SAME_SHOWER_RAD
    annealing_ns = _TRACK_ANNEALING_NS if topology == TRACK else _SHOWER_ANNEALING_NS
    step, may_retry = ZEROS, True
    for turn in range(_MOST_ROUNDS + 1):
        twin = twin_row(rivals, seed, same_angle * (_SAME_AFTER_STEP_FACTOR if turn else 1.0))
        if twin >= 0 and (turn == 0 or rivals[twin].log_ratio > before.log_ratio):
            return
        _assess(search, seed)
        setback = before.log_ratio - seed.log_ratio - _SETBACK_SHARE * abs(before.log_ratio)
        if turn and setback > _MOST_SETBACK:
            work.spare[Spare.RETRY] = before
            seed = work.spare[Spare.RETRY]
            if turn == _MOST_ROUNDS or not may_retry:
                break
            may_retry = False
            move(seed, scaled6(step, _SHORTER_STEP_FACTOR))
            continue
        least_share = _LEAST_FIT_SHARE if turn else _LEAST_SEED_SHARE
        is_hopeless = seed.log_ratio < least_share * bar - _HOPELESS_MARGIN
        if turn == 0 and is_hopeless and bar > 0.0 and topology != SHOWER:
            return
        if turn and (is_hopeless or turn == _MOST_ROUNDS):
            break
        step, chi_squared = _fit(search, seed, 0.0 if turn else annealing_ns)
        work.spare[Spare.BEFORE_STEP] = seed
        move(seed, step)
        if chi_squared < _LAST_STEP_CHI_SQUARED + _LAST_STEP_SHARE * seed.log_ratio:
            seed.log_ratio += 0.5 * chi_squared
            break
    if seed.n_hits >= MIN_HITS:
        enlist(rivals, seed, same_angle)


@compiled
def _to_beat(search: Search, topology: int) -> float:
    """A track is measured against tracks, since the other seeders start from the best one. A
    shower is worth having from a share of the best Λ on, or always if the user wants one."""
    of_topology = best_of(search.candidates[topology]).log_ratio
    best = best_log_ratio(search.candidates)
    if topology == SHOWER:
        return float(
            of_topology
            if search.work.effort.wants_showers
            else max(of_topology, RIVAL_SHARE * best)
        )
    return float(of_topology if topology == TRACK else best)


@inline
def _assess(search: Search, seed: Record) -> None:
    faintest_pe = search.work.effort.faintest_pe
    pooled_below_pe = max(_LEAST_POOLED_PE, _POOLED_OVER_FAINTEST * faintest_pe)
    assess(search.event, seed, faintest_pe, pooled_below_pe, _LEEWAY_FACTOR, search.work.survey)


@compiled
def _fit(search: Search, seed: Record, annealing_ns: float) -> tuple[Six, float]:
    """Of a hypothesis that has just been assessed: the step to its peak, and that step's χ²."""
    work, mixtures = search.work, search.event.response.mixtures[:]
    task, n_hits = task_of(work.problem, 0), min(_MOST_FIT_HITS, work.effort.max_hits)
    recentre(seed)
    choose_hits(seed, mixtures, n_hits, work.survey, task.hits, task.setup)
    step, _ = climb(
        task, ZEROS, work.densities, Plan(_MOST_FIT_STEPS, annealing_ns, NO_OFFSETS, False)
    )
    information = expected_information(task, NO_OFFSETS)
    variances = diagonal_of(inverse(information))
    seed.angular_error = math.sqrt(variances[State.TILT_X] + variances[State.TILT_Y])
    return step, dot6(step, times(information, step))
