"""A whole alignment. As in Millepede, one stage turns events into tracks with their hits and sets
those aside on disk, and another goes over them again and again to fit the offsets."""

import logging
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import IO, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.conditions.far_strings import N_BINS, jumps_ns, residual_histograms
from nemo_reco.conditions.offset_fit import (
    Solution,
    rim_patterns,
    with_modules_fitted,
    with_strings_fitted,
)
from nemo_reco.estimation.kalman_alignment import Evidence
from nemo_reco.kernels.lanes import LANES
from nemo_reco.parallel.workers import on_threads
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.reconstruction.fit.linear import linearise
from nemo_reco.reconstruction.fit.problem import pose_problem
from nemo_reco.reconstruction.measurements.table import Measured, Problem, mixture
from nemo_reco.reconstruction.offset_evidence import module_sums, sound_tracks, string_posteriors
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.tables import LINE, Pdf
from nemo_reco.settings.reconstruction import (
    CalibrationError,
    ReconstructionSettings,
    offset_variances,
)
from nemo_reco.tables.alignment import Correction
from nemo_reco.tables.events import Events
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.layout import Layout

MIN_TRACKS = 30
_SAMPLE_SHARE = 1 / 3  # of the events, for the first passes: enough to find most of each offset
_SAMPLE_EVENTS = (1000, 4000)  # but at least and at most so many
_MOST_JUMPS = 6  # times that far strings are moved, and the tracks found again
_MOST_FULL_PASSES = 3  # over all events
_SETTLED_MOVE = np.array([1.0, 0.5, 0.5])
"""A pass that moves the strings by less (rms in ns, m, m) had chosen its tracks and hits well."""
_NEWTON_STEPS = 4  # on one set of tracks
_STRING_LEEWAY = np.array([1.5, 0.3, 0.3])  # ns, m, m: each track may have offsets of its own,
_MODULE_LEEWAY_NS = 1.0  # since its showers and its bundle act like them
_PROBE_MOVE = np.array([1.5, 0.5, 0.5])  # ns, m, m: it measures the response
_RESPONSE_RANGE = (0.4, 1.2)  # to which the noisy answer of few tracks is held
_log = logging.getLogger("nemo_reco")

Batches = Callable[[int], Iterable[Events]]
"""Gives the first so many events."""


class _Tracks(NamedTuple):
    problem: Problem
    """Its hits name their modules by the layout's rows."""
    histograms: Array
    n_by_string: Array
    n_from_above: int


class Aligner:
    def __init__(
        self,
        layout: Layout,
        model: ResponseModel,
        settings: ReconstructionSettings,
        jobs: int | None,
    ) -> None:
        self.layout, self._model, self._jobs = layout, model, jobs
        # Tracks are found as in a perfect detector, which is quicker. They are fitted again here.
        self._settings = settings.updated({"calibration_error": CalibrationError()})
        self._string = layout.string.astype(np.int32)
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
                is_settled = np.all(np.std(now.strings - before.strings, axis=0) < _SETTLED_MOVE)
                if is_settled and (turn or n_sample == n_events):
                    break
                before = self._find_tracks(batches, n_events, now, file)
                now = self._fit(file, before, response)
        return now

    def residuals_ns(self, batches: Iterable[Events], now: Solution) -> Array:
        """Of the hits that a fit gets, about the peaks of their mixtures."""
        parts = (linearise(tracks.problem) for tracks in self._tracks_in(batches, now))
        return np.concatenate(
            [[], *((hits.residual_ns - hits.peak_ns)[hits.signal_ns > 0] for hits in parts)]
        )

    def _tracks_in(self, batches: Iterable[Events], now: Solution) -> Iterator[_Tracks]:
        def corrected() -> Iterator[tuple[Events, Reconstructor, Correction]]:
            detector: Detector | None = None
            for events in batches:
                if events.detector is not detector:
                    detector = events.detector
                    correction = Correction.of(detector, self.layout, now.strings, now.modules)
                    chain = Reconstructor(correction.detector, self._model, self._settings)
                yield events, chain, correction

        return on_threads(lambda task: self._tracks(*task), corrected(), self._jobs)

    def _tracks(self, events: Events, chain: Reconstructor, correction: Correction) -> _Tracks:
        batch = chain.prepare(correction.applied(events))
        tracks = sound_tracks(Findings(batch, self._model, self._settings).posterior("gsf"))
        row = np.empty(len(batch.detector.module_string), int)
        is_working = chain.index.module_of_pmt >= 0
        row[chain.index.module_of_pmt[is_working]] = correction.module[is_working]
        problem = self._renumbered(pose_problem(batch, tracks, self._settings), row)
        hits = linearise(problem)
        return _Tracks(
            problem,
            residual_histograms(hits, self._string[hits.module], self._n_strings),
            np.bincount(problem.links["string"], minlength=self._n_strings),
            int(np.sum(tracks["dir_z"] < 0)),
        )

    def _renumbered(self, problem: Problem, row: Array) -> Problem:
        """With the layout's modules and strings, and without spare room. The hits of a module that
        it lacks, at −1, lose their signal."""
        (fit, rows), setups, hits = problem.rows(), problem.setups, problem.measurements
        module = row[hits[Measured.MODULE, rows].astype(int)]
        hits[mixture(LINE, Pdf.SIGNAL), rows] *= module >= 0
        hits[Measured.MODULE, rows] = module.clip(0)
        links = problem.links[: setups["n_links"].sum()].copy()
        links["string"] = 0
        np.maximum.at(
            links["string"],
            setups["first_link"][fit] + hits[Measured.LINK, rows].astype(int),
            self._string[module] * (module >= 0),
        )
        return problem._replace(
            measurements=hits[:, : rows.max(initial=0) + LANES].copy(), links=links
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
        for tracks in self._tracks_in(batches, now):
            pickle.dump(tracks.problem, file)
            histograms += tracks.histograms
            self.n_tracks += len(tracks.problem.setups)
            self.n_by_string += tracks.n_by_string
            self._n_from_above += tracks.n_from_above
        return histograms

    def _fit(self, file: IO[bytes], applied: Solution, response: float | None) -> Solution:
        """The hits in the file are corrected by `applied`. Until the response is known, the strings
        are too far off for the modules to be fitted."""
        now, from_above = applied, self._n_from_above / self.n_tracks
        rim = rim_patterns(self.layout, from_above)
        for _ in range(_NEWTON_STEPS):
            strings, modules = self._evidence(_stored(file), now, applied, response or 1.0)
            now = with_strings_fitted(now, strings, response or 1.0, rim)
            if response:
                now = with_modules_fitted(now, modules, response, self._string)
        return now

    def _response(self, batches: Iterable[Events], now: Solution, file: IO[bytes]) -> float:
        """Move the strings on purpose, and see how much of the foretold score comes back.

        It is less than all, because the search follows the move, and a filter leans on its start.
        """
        probe = np.random.default_rng(0).choice([-1.0, 1.0], now.strings.shape) * _PROBE_MOVE
        probe[::2, 0], probe[1::2, 0] = _PROBE_MOVE[0], -_PROBE_MOVE[0]  # never a common time
        moved = now._replace(strings=now.strings + probe)
        here, _ = self._evidence(_stored(file), now, now, 1.0)
        problems = (tracks.problem for tracks in self._tracks_in(batches, moved))
        there, _ = self._evidence(problems, moved, moved, 1.0)
        step = probe.ravel()
        foretold = step @ here.information @ step
        return float(np.clip(step @ (here.score - there.score) / foretold, *_RESPONSE_RANGE))

    def _evidence(
        self, problems: Iterable[Problem], now: Solution, applied: Solution, response: float
    ) -> tuple[Evidence, Evidence]:
        """As if the tracks had been searched anew: they would have followed a part of the move."""
        strings = response * (now.strings - applied.strings)
        modules = response * (now.modules - applied.modules)
        of_string = _STRING_LEEWAY**2 + np.minimum(
            now.string_variance, self.nothing().string_variance
        ).mean(axis=0)
        of_module = _MODULE_LEEWAY_NS**2 + now.module_variance.mean()
        error = CalibrationError(
            string_ns=of_string[0] ** 0.5,
            module_ns=of_module**0.5,
            lean_m=of_string[1:].mean() ** 0.5,
        )
        settings = self._settings.updated({"calibration_error": error})
        variance = np.tile(offset_variances(error)[1], (self._n_strings, 1))

        def of_batch(problem: Problem) -> tuple[Evidence, Evidence]:
            hits = problem.measurements
            module = hits[Measured.MODULE].astype(int).clip(0, len(modules) - 1)
            moves = strings[self._string[module]].T
            hits[Measured.TIME] -= (
                modules[module]
                + moves[0]
                + moves[1] * hits[Measured.LEVER_X]
                + moves[2] * hits[Measured.LEVER_Y]
            )
            evidence = Evidence.of(string_posteriors(problem, settings), variance)
            return evidence, module_sums(problem, len(modules))

        parts = on_threads(of_batch, problems, self._jobs)
        return reduce(lambda a, b: (a[0].plus(b[0]), a[1].plus(b[1])), parts)


def _stored(file: IO[bytes]) -> Iterator[Problem]:
    end = file.seek(0, 2)
    file.seek(0)
    while file.tell() < end:
        yield pickle.load(file)
