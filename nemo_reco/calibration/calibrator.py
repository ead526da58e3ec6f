"""A whole calibration: from batches of events and a base model to a new model."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco._version import __version__
from nemo_reco.calibration.accuracy import Verdict, judge, with_accuracy
from nemo_reco.calibration.mapper import Mapper
from nemo_reco.calibration.network_fit import fitted_network
from nemo_reco.calibration.pulse_tally import pulses_along
from nemo_reco.calibration.responses import Sample, fit_response
from nemo_reco.calibration.shower_response import ShowerSample, fit_shower_response
from nemo_reco.calibration.string_halves import (
    LEAST_PAIRS,
    UNSEEN_FACTORS,
    Pairs,
    fit_halves,
    log_error_factor,
    widened,
)
from nemo_reco.calibration.time_resolution import fit_overall
from nemo_reco.calibration.true_tracks import has_vertex_light, true_candidates, true_showers
from nemo_reco.calibration.validation import validate
from nemo_reco.events import Events
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.posteriors import Findings
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.fitting import fit_candidates
from nemo_reco.reconstruction.track.offset_evidence import sound_tracks
from nemo_reco.reconstruction.track.search.strategy import search
from nemo_reco.response.model import ResponseModel, vertex_response
from nemo_reco.response.network import N_GAUSSIANS

MIN_EVENTS = 50
_FOLD_IN_TURN = np.array([0, 1, 2, 1, 2])
"""Tracks are dealt into folds. The model that is kept has not seen fold 0."""
_CROSS_VALIDATED_BELOW = 2000
"""A model flatters the tracks that it was fitted to. With more than this, hardly so."""
_ROUNDS_WITHOUT_TRUTH = 2
_LEAST_TRUE_QUALITY = 10.0
_log = logging.getLogger("nemo_reco")


class _Part(NamedTuple):
    """One batch of the events."""

    chain: Reconstructor
    batch: BatchContext
    truth: Columns
    settings: ReconstructionSettings


class _Fold(NamedTuple):
    """A model, and for each part the events that it has to judge: those that it has not seen."""

    model: ResponseModel
    is_judged: list[Array]


class Calibrator:
    """Holds the prepared hits of all events, about 40 bytes each, and goes over them repeatedly."""

    def __init__(
        self,
        batches: Iterable[tuple[Events, ReconstructionSettings]],
        base: ResponseModel,
        components: int,
        mapper: Mapper,
    ) -> None:
        self._base, self._components, self._map = base, components, mapper
        self._parts: list[_Part] = []
        chain = None
        for events, settings in batches:
            if chain is None or chain.detector is not events.detector:
                chain = Reconstructor(events.detector, base, settings)
            batch = chain.prepare(events)
            self._parts.append(_Part(chain, batch, events.truth, settings))

    def from_truth(self, methods: Sequence[str]) -> ResponseModel:
        """Also calibrates the energy scale, the errors of `methods` and, given any, the showers."""
        if not all(part.truth for part in self._parts):
            raise InputError(
                "the events have no truth", "Use --no-truth to calibrate from fitted tracks."
            )
        showers = [
            ShowerSample(p.batch, true_showers(p.truth, p.batch, p.chain.frame.origin))
            for p in self._parts
        ]
        n_showers = sum(len(sample.showers) for sample in showers)
        samples = [Sample(part.batch, _clean_muons(part)) for part in self._parts]
        if n_showers >= MIN_EVENTS > sum(len(sample.candidates.event) for sample in samples):
            folds = [_Fold(self._base, [np.ones(len(p.truth["time"]), bool) for p in self._parts])]
        else:
            folds = self._folds(samples, "true tracks")
        if n_showers >= MIN_EVENTS:
            _log.info("Fitting the response to %d true showers.", n_showers)
            vertex = fit_shower_response(folds[0].model, showers, self._components).vertex
            record = folds[0].model.provenance | {"n_showers": n_showers}
            folds = [
                one._replace(model=replace(one.model, vertex=vertex, provenance=record))
                for one in folds
            ]
        _log.info("Calibrating the errors and the energy scale.")
        return self._with_accuracy(folds, methods)

    def from_fits(self, methods: Sequence[str]) -> ResponseModel:
        """The base model's energy scale stays."""
        samples = self._fitted_samples(self._base)
        for _ in range(_ROUNDS_WITHOUT_TRUTH - 1):
            samples = self._fitted_samples(self._fit(samples, 0, "fitted tracks"))
        folds = self._folds(samples, "fitted tracks")
        _log.info("Calibrating the errors on halves of the strings.")
        model = folds[0].model
        # The other methods lean on their start as gsf does, and take its factor.
        judges = {name: name if name in UNSEEN_FACTORS else "gsf" for name in methods}
        logs = {name: self._log_error_factor(folds, samples, name) for name in set(judges.values())}
        scales = {
            name: widened(model.error_scales.get(name), logs[judges[name]]) for name in methods
        }
        vertex = vertex_response(model)
        own = {
            key: widened(one, logs[key]) for key, one in vertex.error_scales.items() if key in logs
        }
        vertex = vertex._replace(error_scales=vertex.error_scales | own)
        return replace(model, error_scales=model.error_scales | scales, vertex=vertex)

    def _folds(self, samples: list[Sample], origin: str) -> list[_Fold]:
        """The first has the model to keep, with the report on it."""
        count, settings = sum(len(s.candidates.event) for s in samples), self._parts[0].settings
        n_folds = 1 + _FOLD_IN_TURN.max() * (count < _CROSS_VALIDATED_BELOW)
        models = [self._fit(samples, fold, origin) for fold in range(n_folds)]
        held_out = [_of_fold(samples, fold) for fold in range(n_folds)]
        report = validate(models, self._base, held_out, settings)
        record = {"version": __version__, "tracks": origin, "n_events": count, "held_out": report}
        models[0] = replace(models[0], provenance=record)

        judge = [np.zeros(len(sample.batch.prepared.n_hits), int) for sample in samples]
        for fold, held in enumerate(held_out):
            for numbers, sample in zip(judge, held, strict=True):
                numbers[sample.candidates.event] = fold
        return [_Fold(model, [one == fold for one in judge]) for fold, model in enumerate(models)]

    def _fit(self, samples: list[Sample], left_out: int, origin: str) -> ResponseModel:
        count = sum(len(sample.candidates.event) for sample in samples)
        if count < MIN_EVENTS:
            total = sum(len(part.batch.prepared.n_hits) for part in self._parts)
            cure = f"A calibration needs at least {MIN_EVENTS}; a thousand or more is better."
            raise InputError(f"only {count} of {total} events have usable {origin}", cure)
        _log.info("Fitting the response to %d %s.", count, origin)
        training = _of_fold(samples, left_out, inside=False)
        settings, components = self._parts[0].settings, self._components
        model = fit_response(replace(self._base, network=None), training, components)
        model = fit_overall(model, training, settings, components)
        if components < N_GAUSSIANS:
            return model
        pulses = pulses_along(training, model, settings)
        return replace(model, network=fitted_network(self._base.network, model.overall, pulses))

    def _fitted_samples(self, model: ResponseModel) -> list[Sample]:
        def fitted(part: _Part) -> Sample:
            batch = part.batch.under(model)
            starts = search(batch, part.settings.search)
            return Sample(
                batch, sound_tracks(fit_candidates(batch, starts, "gsf", model, part.settings))
            )

        _log.info("Fitting tracks.")
        return list(self._map(fitted, self._parts))

    def _log_error_factor(self, folds: list[_Fold], samples: list[Sample], method: str) -> float:
        def of_part(task: tuple[_Fold, int]) -> Pairs:
            fold, row = task
            # The road is work space, which another thread may have for another fold.
            batch, tracks = samples[row]
            batch = BatchContext.of(batch.prepared, batch.telescope, fold.model)
            judged = tracks.take(fold.is_judged[row][tracks.event])
            return fit_halves(batch, judged, method, fold.model, self._parts[row].settings)

        parts = self._map(of_part, product(folds, range(len(samples))))
        pairs = Pairs(*map(np.concatenate, zip(*parts, strict=True)))
        if len(pairs.angle) < LEAST_PAIRS:
            message = "Only %d tracks can be fitted with each half of the strings, so %s keeps"
            _log.warning(f"WARNING: {message} the base model's errors.", len(pairs.angle), method)
            return 0.0
        return log_error_factor(pairs, method, folds[0].model)

    def _with_accuracy(self, folds: list[_Fold], methods: Sequence[str]) -> ResponseModel:
        def of_part(task: tuple[_Fold, int]) -> Verdict:
            (model, is_judged), part = task[0], self._parts[task[1]]
            # The road is work space, which another thread may have for another fold.
            batch = BatchContext.of(part.batch.prepared, part.batch.telescope, model)
            found = Findings(batch, part.chain.frame.instrumented, model, part.settings)
            return judge(found, part.chain.frame, part.truth, is_judged[task[1]], methods, model)

        return with_accuracy(
            folds[0].model, self._map(of_part, product(folds, range(len(self._parts))))
        )


def _clean_muons(part: _Part) -> TrackCandidates:
    """Those that left light, and came without a shower: any other's residuals would mislead."""
    true, log_ratio = true_candidates(part.truth, part.batch, part.chain.frame.origin)
    return true.take(
        (log_ratio > _LEAST_TRUE_QUALITY) & ~has_vertex_light(part.truth, part.chain.frame)
    )


def _of_fold(samples: list[Sample], fold: int, inside: bool = True) -> list[Sample]:
    counts = [len(sample.candidates.event) for sample in samples]
    folds = np.split(np.resize(_FOLD_IN_TURN, sum(counts)), np.cumsum(counts)[:-1])
    return [
        sample._replace(candidates=sample.candidates.take((own == fold) == inside))
        for sample, own in zip(samples, folds, strict=True)
    ]
