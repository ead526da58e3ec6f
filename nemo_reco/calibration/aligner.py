"""A whole alignment. As in Millepede, one stage turns events into tracks with their hits and sets
those aside on disk, and another goes over them again and again to fit the offsets."""

import logging
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import reduce
from typing import IO, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.alignment import Correction
from nemo_reco.calibration.far_strings import N_BINS, jumps_ns, residual_histograms
from nemo_reco.calibration.mapper import Mapper
from nemo_reco.calibration.offset_fit import (
    Solution,
    rim_patterns,
    with_modules_fitted,
    with_strings_fitted,
)
from nemo_reco.detector.geometry import Detector
from nemo_reco.detector.layout import Layout
from nemo_reco.estimation.kalman_alignment import Evidence
from nemo_reco.events import Events
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.settings import CalibrationError, ReconstructionSettings
from nemo_reco.reconstruction.track.fitters.linear import linearise
from nemo_reco.reconstruction.track.fitters.offsets import OffsetPrior
from nemo_reco.reconstruction.track.fitting import fit_candidates
from nemo_reco.reconstruction.track.hit_selection import ChosenHits
from nemo_reco.reconstruction.track.measurements import Measurements
from nemo_reco.reconstruction.track.offset_evidence import (
    ModuleSums,
    offset_posteriors,
    sound_tracks,
)
from nemo_reco.reconstruction.track.problem import Problem, pose_problem
from nemo_reco.reconstruction.track.search.strategy import search
from nemo_reco.response.model import ResponseModel, kernel_tables

MIN_TRACKS = 30
_SAMPLE_SHARE, _SAMPLE_EVENTS = 1 / 3, (1000, 4000)
"""The first passes take only so many: enough to find most of each string's offsets."""
_MOST_JUMPS, _MOST_FULL_PASSES = 6, 3
_SETTLED = np.array([1.0, 0.5, 0.5])
"""A pass that moves the strings by less (rms in ns, m, m) had chosen its tracks and hits well."""
_ROUNDS = 4
_LEEWAY = np.array([1.5, 0.3, 0.3])
_MODULE_LEEWAY_NS = 1.0
"""Each track may have offsets of its own, this large: its showers and its bundle act like them."""
_PRIOR_INFLATION = 20.0
"""More than in a run, so that the evidence leans less on the search."""
_PROBE = np.array([1.5, 0.5, 0.5])
_RESPONSES = (0.4, 1.2)
"""The move that measures the response, and the range to which few tracks' noisy answer is held."""
_log = logging.getLogger("nemo_reco")

Batches = Callable[[int], Iterable[Events]]
"""Gives the first so many events."""


class _Tracks(NamedTuple):
    problem: Problem
    """Its hits name their modules by the layout's rows."""
    histograms: Array
    n_by_string: Array


class Aligner:
    def __init__(
        self, layout: Layout, model: ResponseModel, settings: ReconstructionSettings, mapper: Mapper
    ) -> None:
        # The classes' mixtures, unlike the network's, need not be stored for every hit.
        self.layout, self._model, self._map = layout, replace(model, network=None), mapper
        # Tracks are found as in a perfect detector, which is quicker. They are fitted again here.
        self._settings = settings.updated({"calibration_error": CalibrationError()})
        self._string = layout.string.astype(np.int32)
        self._height = layout.heights(self._string, layout.position[:, 2])
        self._n_strings = int(self._string.max()) + 1
        self._n_from_above = 0
        self.n_tracks, self.n_by_string = 0, np.zeros(self._n_strings, np.int64)

    def nothing(self) -> Solution:
        return Solution.first(self._n_strings, len(self._string))

    def solve(self, batches: Batches, n_events: int, now: Solution) -> Solution:
        n_sample = min(int(np.clip(n_events * _SAMPLE_SHARE, *_SAMPLE_EVENTS)), n_events)
        with tempfile.TemporaryFile() as file:
            now = self._find_tracks(batches, n_sample, now, file)
            if self.n_tracks < MIN_TRACKS and n_sample < n_events:
                n_sample = n_events
                now = self._find_tracks(batches, n_sample, now, file)
            if self.n_tracks < MIN_TRACKS:
                cause = f"only {self.n_tracks} of {n_events:,} events have a usable track"
                raise InputError(cause, f"At least {MIN_TRACKS} are needed; thousands are better.")
            now = self._find_tracks(batches, n_sample, self._fit(file, now, None), file)
            response = self._response(batches(n_sample), now, file)
            before, now = now, self._fit(file, now, response)
            for turn in range(_MOST_FULL_PASSES):
                is_settled = np.all(np.std(now.strings - before.strings, axis=0) < _SETTLED)
                if is_settled and (turn or n_sample == n_events):
                    break
                before = self._find_tracks(batches, n_events, now, file)
                now = self._fit(file, before, response)
        return now

    def residuals_ns(self, batches: Iterable[Events], now: Solution) -> Array:
        """Of the hits that a fit gets, about the peaks of their classes."""
        found = [one.problem for one in self._tracks_in(batches, now)]
        peak_ns = kernel_tables(self._model).peak_ns
        parts = [
            linearise(one, self._settings).residual_ns - peak_ns[one.chosen.hit_class]
            for one in found
        ]
        return np.concatenate([np.zeros(0), *parts])

    def _tracks_in(self, batches: Iterable[Events], now: Solution) -> Iterator[_Tracks]:
        def corrected() -> Iterator[tuple[Events, Reconstructor, Correction]]:
            detector: Detector | None = None
            for events in batches:
                if events.detector is not detector:
                    detector = events.detector
                    correction = Correction.of(detector, self.layout, now.strings, now.modules)
                    chain = Reconstructor(correction.detector, self._model, self._settings)
                yield events, chain, correction

        return self._map(lambda task: self._tracks(*task), corrected())

    def _tracks(self, events: Events, chain: Reconstructor, correction: Correction) -> _Tracks:
        batch = chain.prepare(correction.applied(events))
        starts = search(batch, self._settings.search)
        tracks = sound_tracks(fit_candidates(batch, starts, "gsf", self._model, self._settings))
        problem = pose_problem(batch, tracks, self._settings)

        row = np.empty(len(batch.telescope.module_x), np.int32)
        is_working = chain.index.module_of_pmt >= 0
        row[chain.index.module_of_pmt[is_working]] = correction.module[is_working]
        problem = _renumbered(problem, row)
        track = np.repeat(np.arange(len(tracks.event)), np.diff(problem.offsets))
        string, residual_ns = (
            self._string[problem.chosen.module],
            linearise(problem, self._settings).residual_ns,
        )
        pairs = np.unique(track * self._n_strings + string)
        return _Tracks(
            problem,
            residual_histograms(problem, residual_ns, string, self._n_strings),
            np.bincount(pairs % self._n_strings, minlength=self._n_strings),
        )

    def _find_tracks(
        self, batches: Batches, count: int, now: Solution, file: IO[bytes]
    ) -> Solution:
        """Set them aside in the file, and return their corrections: strings may have jumped."""
        for turn in range(_MOST_JUMPS + 1):
            _log.info("Finding tracks in %s events.", f"{count:,}")
            jumps = jumps_ns(self._set_aside(batches(count), now, file))
            if not jumps.any() or turn == _MOST_JUMPS:
                break
            _log.info("Strings that are far off: %d.", np.count_nonzero(jumps))
            now = now.jumped(jumps)
        return now

    def _set_aside(self, batches: Iterable[Events], now: Solution, file: IO[bytes]) -> Array:
        """Return the strings' histograms of residuals."""
        histograms, self.n_tracks = np.zeros((self._n_strings, N_BINS)), 0
        self.n_by_string[:] = self._n_from_above = 0
        file.seek(0)
        file.truncate()
        for found in self._tracks_in(batches, now):
            pickle.dump(found.problem, file)
            histograms += found.histograms
            self.n_tracks += len(found.problem.brightness)
            self.n_by_string += found.n_by_string
            self._n_from_above += int(np.sum(found.problem.starts.direction[:, 2] < 0))
        return histograms

    def _fit(self, file: IO[bytes], applied: Solution, response: float | None) -> Solution:
        """The hits in the file are corrected by `applied`. Until the response is known, the strings
        are too far off for the modules to be fitted."""
        now, from_above = applied, self._n_from_above / self.n_tracks
        rim = rim_patterns(self.layout, from_above)
        for _ in range(_ROUNDS):
            strings, modules = self._evidence(_stored(file), now, applied, response or 1.0)
            now = with_strings_fitted(now, strings, response or 1.0, rim)
            if response:
                now = with_modules_fitted(now, modules, response, self._string)
        return now

    def _response(self, batches: Iterable[Events], now: Solution, file: IO[bytes]) -> float:
        """Move the strings on purpose, and see how much of the foretold score comes back.

        It is less than all, because the search follows the move, and a filter leans on its start.
        """
        probe = np.random.default_rng(0).choice([-1.0, 1.0], now.strings.shape) * _PROBE
        probe[::2, 0], probe[1::2, 0] = _PROBE[0], -_PROBE[0]  # never a common time
        moved = now._replace(strings=now.strings + probe)
        here, _ = self._evidence(_stored(file), now, now, 1.0)
        problems = (found.problem for found in self._tracks_in(batches, moved))
        there, _ = self._evidence(problems, moved, moved, 1.0)
        step = probe.ravel()
        foretold = step @ here.information @ step
        return float(np.clip(step @ (here.score - there.score) / foretold, *_RESPONSES))

    def _evidence(
        self, problems: Iterable[Problem], now: Solution, applied: Solution, response: float
    ) -> tuple[Evidence, ModuleSums]:
        """As if the tracks had been searched anew: they would have followed a part of the move."""
        prior = OffsetPrior(
            self._string,
            self._height,
            response * (now.strings - applied.strings),
            _LEEWAY**2 + np.minimum(now.string_variance, self.nothing().string_variance),
            response * (now.modules - applied.modules),
            _MODULE_LEEWAY_NS**2 + float(now.module_variance.mean()),
        )

        def of_batch(problem: Problem) -> tuple[Evidence, ModuleSums]:
            problem = problem._replace(prior_inflation=_PRIOR_INFLATION)
            strings, modules = offset_posteriors(problem, prior)
            return Evidence.of(strings, prior.string_variance), modules

        parts = self._map(of_batch, problems)
        return reduce(lambda a, b: (a[0].plus(b[0]), a[1].plus(b[1])), parts)


def _stored(file: IO[bytes]) -> Iterator[Problem]:
    end = file.seek(0, 2)
    file.seek(0)
    while file.tell() < end:
        yield pickle.load(file)


def _renumbered(problem: Problem, row: Array) -> Problem:
    """With the modules renumbered, without the hits of those at −1, and without spare room."""
    chosen = problem.chosen
    module = row[chosen.module[: problem.offsets[-1]]]
    kept = np.flatnonzero(module >= 0)
    measurements = Measurements(*(column[kept] for column in chosen.measurements))
    chosen = ChosenHits(measurements, chosen.hit_class[kept], module[kept])
    return problem._replace(chosen=chosen, offsets=np.searchsorted(kept, problem.offsets))
