"""A whole calibration: from batches of events and a base model to a new model."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.version import __version__
from nemo_reco.calibration.against_truth import Verdict, judge, tracks_without, with_accuracy
from nemo_reco.calibration.improving import improved_response, improved_showers
from nemo_reco.calibration.topology_learners import topology_learners
from nemo_reco.calibration.true_tracks import has_vertex_light, true_muons, true_showers
from nemo_reco.calibration.validation import trial_figures, validate
from nemo_reco.conditions.calibration_errors import with_errors
from nemo_reco.conditions.string_halves import (
    LEAST_PAIRS,
    Pairs,
    fit_halves,
    log_error_factor,
    widened,
)
from nemo_reco.conditions.timing import drawn_within_errors
from nemo_reco.learning.tally import KnownEvents, n_known
from nemo_reco.parallel.workers import on_threads
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.reconstruction.fit.registry import FULL_METHODS
from nemo_reco.reconstruction.offset_evidence import sound_tracks
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.events import Events
from nemo_reco.tables.results import Results
from nemo_reco.telescope.geometry import Detector

MIN_EVENTS = 50
_FOLD_IN_TURN = np.array([0, 1, 2, 1, 2])
"""Events are dealt into folds. The model that is kept has not seen fold 0."""
_CROSS_VALIDATED_BELOW = 2000
"""A model flatters the tracks that it was fitted to. With more than this, hardly so."""
_FOR_SIMPLE_METHODS = 5000
"""So many events fix the errors of the methods that know only a line, of which some are slow."""
_LEAST_TRUE_QUALITY = 10.0  # a true track with a lower Λ left too little light
_LEAST_PAIR_SIGMAS = 2.0
"""By which the halves must disagree with the errors. Each pair gives ln of their factor to ±1."""
_log = logging.getLogger("nemo_reco")


class _Part(NamedTuple):
    """One batch of the events."""

    chain: Reconstructor
    batch: Batch
    truth: Columns
    fold: Array
    n_before: int
    held_out: Events
    """Those of fold 0."""


class _Fold(NamedTuple):
    """A model, and for each part the events that it has to judge: those that it has not seen."""

    model: ResponseModel
    is_judged: list[Array]


class Calibrator:
    """Holds the prepared hits of the events, about 40 bytes each, and goes over them repeatedly."""

    def __init__(
        self,
        batches: Iterable[Events],
        base: ResponseModel,
        settings: ReconstructionSettings,
        components: int,
        jobs: int | None,
        most_hits: float = math.inf,
        on_events_done: Callable[[int], None] = lambda count: None,
    ) -> None:
        """Batches beyond `most_hits` are gone over once, for the errors and the energy."""
        self._base, self._components, self._jobs = base, components, jobs
        self._on_events_done, self._visits = on_events_done, 0
        self._parts: list[_Part] = []
        self._later_parts = self._prepared(batches, settings)
        for part in self._later_parts:
            self._parts.append(part)
            if (most_hits := most_hits - part.batch.prepared.hits.shape[1]) < 0:
                break

    def _prepared(
        self, batches: Iterable[Events], stated: ReconstructionSettings
    ) -> Iterator[_Part]:
        chains: dict[Detector, Reconstructor] = {}
        before = 0
        for events in batches:
            settings = with_errors(stated, events.origin)
            if events.detector not in chains:
                chains[events.detector] = Reconstructor(events.detector, self._base, settings)
            reconstructor = chains[events.detector].under(self._base, settings)
            fold = _FOLD_IN_TURN.take(before + np.arange(len(events)), mode="wrap")
            self._count_visits(len(events))
            batch = reconstructor.prepare(events)
            yield _Part(reconstructor, batch, events.truth, fold, before, events[fold == 0])
            before += len(events)

    def _count_visits(self, count: int) -> None:
        """An event is done when it has been both prepared and judged."""
        self._visits += count
        self._on_events_done(self._visits // 2)

    def from_truth(self, methods: Sequence[str]) -> ResponseModel:
        """Also calibrates the energy scale, the errors of `methods` and, given any, the showers."""
        if not all(part.truth for part in self._parts):
            raise InputError(
                "the events have no truth", "Use --no-truth to calibrate from fitted tracks."
            )
        showers = [
            KnownEvents(p.batch, true_showers(p.truth, p.batch, p.chain.frame)) for p in self._parts
        ]
        n_showers = n_known(showers)
        samples = [KnownEvents(part.batch, _clean_muons(part)) for part in self._parts]
        if n_showers >= MIN_EVENTS > n_known(samples):
            folds = [_Fold(self._base, [np.ones(len(p.truth["time"]), bool) for p in self._parts])]
        else:
            folds = self._folds(samples, "true tracks")
        if n_showers >= MIN_EVENTS:
            _log.info("Fitting the response to %d true showers.", n_showers)
            vertex = improved_showers(folds[0].model, showers, self._components).vertex
            record = folds[0].model.provenance | {"n_showers": n_showers}
            record.pop("adapted_from", None)
            folds = [
                fold._replace(model=replace(fold.model, vertex=vertex, provenance=record))
                for fold in folds
            ]
        _log.info("Calibrating the errors and the energy scale.")
        return self._with_accuracy(folds, methods)

    def from_fits(self, methods: Sequence[str]) -> ResponseModel:
        """The tracks are fitted again with the model that they gave. The energy scale stays."""
        samples = self._fitted_samples(self._base)
        samples = self._fitted_samples(self._folds(samples, "fitted tracks")[0].model)
        folds = self._folds(samples, "fitted tracks")
        _log.info("Calibrating the errors on halves of the strings.")
        model = folds[0].model
        # The other methods lean on the start that the halves share, and take gsf's factor.
        judges = {name: name if name in FULL_METHODS else "gsf" for name in methods}
        logs = {name: self._log_error_factor(folds, samples, name) for name in set(judges.values())}
        scales = {
            name: widened(model.error_scales.get(name), logs[judges[name]]) for name in methods
        }
        vertex = model.vertex
        with_point = {
            key: widened(table, logs[key])
            for key, table in vertex.error_scales.items()
            if key in logs
        }
        vertex = vertex._replace(error_scales=vertex.error_scales | with_point)
        return replace(model, error_scales=model.error_scales | scales, vertex=vertex)

    def _folds(self, samples: list[KnownEvents], origin: str) -> list[_Fold]:
        """The first has the model to keep, with the report on it."""
        count, settings = n_known(samples), self._parts[0].chain.settings
        if count < MIN_EVENTS:
            total = sum(len(part.batch.prepared.n_hits) for part in self._parts)
            cure = f"A calibration needs at least {MIN_EVENTS}; a thousand or more is better."
            raise InputError(f"only {count} of {total} events have usable {origin}", cure)
        _log.info("Fitting the response to %d %s.", count, origin)
        folds = range(1 + _FOLD_IN_TURN.max() if count < _CROSS_VALIDATED_BELOW else 1)
        training, held_out = (
            [self._of_fold(samples, fold, inside) for fold in folds] for inside in (False, True)
        )
        models = improved_response(self._base, training, held_out, settings, self._components)
        report = validate(models, self._base, held_out, settings)
        record = {"version": __version__, "tracks": origin, "n_events": count, "held_out": report}
        models[0] = replace(models[0], provenance=record)
        return [
            _Fold(model, [(part.fold == fold) | (len(folds) == 1) for part in self._parts])
            for fold, model in enumerate(models)
        ]

    def _of_fold(self, samples: list[KnownEvents], fold: int, inside: bool) -> list[KnownEvents]:
        return [
            sample.only((part.fold[sample.known["event"]] == fold) == inside)
            for sample, part in zip(samples, self._parts, strict=True)
        ]

    def _fitted_samples(self, model: ResponseModel) -> list[KnownEvents]:
        def fitted(part: _Part) -> KnownEvents:
            batch = part.batch.under(model)
            tracks = sound_tracks(Findings(batch, model, part.chain.settings).posterior("gsf"))
            rng = np.random.default_rng(part.n_before)
            return KnownEvents(batch, drawn_within_errors(tracks, rng))

        _log.info("Fitting tracks.")
        return list(on_threads(fitted, self._parts, self._jobs))

    def _log_error_factor(
        self, folds: list[_Fold], samples: list[KnownEvents], method: str
    ) -> float:
        def of_part(task: tuple[_Fold, int]) -> Pairs:
            fold, row = task
            batch, tracks = samples[row].under(fold.model)
            judged = tracks[fold.is_judged[row][tracks["event"]]]
            return fit_halves(batch, judged, method, fold.model, self._parts[row].chain.settings)

        pairs = Pairs.joined(on_threads(of_part, product(folds, range(len(samples))), self._jobs))
        if len(pairs.angle) < LEAST_PAIRS:
            return 0.0
        found = log_error_factor(pairs, method, folds[0].model)
        # The halves share their start and the muon's scattering, so they cannot narrow an error.
        return found if found * len(pairs.angle) ** 0.5 > _LEAST_PAIR_SIGMAS else 0.0

    def _with_accuracy(self, folds: list[_Fold], methods: Sequence[str]) -> ResponseModel:
        def of_part(
            task: tuple[ResponseModel, _Part, Array, Array],
        ) -> tuple[Verdict, Verdict, int]:
            model, part, is_judged, is_held_out = task
            findings = Findings(part.batch.under(model), model, part.chain.settings)
            wanted = [
                name
                for name in methods
                if name in FULL_METHODS or part.n_before < _FOR_SIMPLE_METHODS
            ]
            verdict = judge(findings, part.chain.frame, part.truth, is_judged, wanted)
            return verdict, tracks_without(verdict, is_held_out), int(is_judged.sum())

        model, verdicts, fair = folds[0].model, [], []
        tasks = chain(
            (
                (fold.model, part, is_judged, part.fold == 0)
                for fold in folds
                for part, is_judged in zip(self._parts, fold.is_judged, strict=True)
            ),
            ((model, part, part.fold >= 0, part.fold < 0) for part in self._later_parts),
        )
        for verdict, without_held_out, count in on_threads(of_part, tasks, self._jobs):
            verdicts.append(verdict)
            fair.append(without_held_out)
            self._count_visits(count)
        record, is_stale = model.provenance, model.mixtures is not self._base.mixtures
        if record.get("held_out") is not self._base.provenance.get("held_out"):  # not showers only
            trials = {"before": self._base, "after": with_accuracy(model, fair, ["gsf"], is_stale)}
            figures = {name: self._on_held_out(trial) for name, trial in trials.items()}
            record = record | {"held_out": record["held_out"] | figures}
        learners = topology_learners(model.learners, verdicts, self._jobs)
        model = with_accuracy(model, verdicts, methods, is_stale)
        return replace(model, learners=learners, provenance=record)

    def _on_held_out(self, model: ResponseModel) -> dict[str, Any]:
        def fitted(part: _Part) -> Results:
            return part.chain.under(model, part.chain.settings).reconstruct(part.held_out, ["gsf"])

        parts = (part for part in self._parts if len(part.held_out))
        return trial_figures(on_threads(fitted, parts, self._jobs))


def _clean_muons(part: _Part) -> Array:
    """Those that left light, and came without a shower: any other's residuals would mislead."""
    true, frame = true_muons(part.truth, part.batch, part.chain.frame), part.chain.frame
    return np.asarray(
        true[(true["log_ratio"] > _LEAST_TRUE_QUALITY) & ~has_vertex_light(part.truth, frame)]
    )
