"""A whole calibration: from batches of events and a base model to a new model."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Columns
from nemo_reco._support.errors import InputError
from nemo_reco._version import __version__
from nemo_reco.calibration.energy_scale import fit_energy_scale
from nemo_reco.calibration.error_scales import ErrorSample, fit_error_scales
from nemo_reco.calibration.responses import Sample, fit_response
from nemo_reco.calibration.time_resolution import fit_overall
from nemo_reco.calibration.true_tracks import true_candidates
from nemo_reco.calibration.validation import validate
from nemo_reco.events import Events
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.cuts import is_selected
from nemo_reco.reconstruction.track.fitting import fit_candidates
from nemo_reco.reconstruction.track.light_profile import LightProfile, light_profile
from nemo_reco.reconstruction.track.search.strategy import search
from nemo_reco.reconstruction.track.uncertainty import containment_radius
from nemo_reco.response.model import ResponseModel
from nemo_reco.tracks import Tracks

MIN_EVENTS = 50
_HELD_OUT_EVERY = 5
_ROUNDS_WITHOUT_TRUTH = 2
_LEAST_TRUE_QUALITY = 10.0
_log = logging.getLogger("nemo_reco")


class _Part(NamedTuple):
    """One batch of the events."""

    chain: Reconstructor
    batch: BatchContext
    truth: Columns


class Calibrator:
    """Holds the prepared hits of all events, about 40 bytes each, and goes over them repeatedly."""

    def __init__(
        self, batches: Iterable[Events], base: ResponseModel, settings: ReconstructionSettings
    ) -> None:
        self._base, self._settings = base, settings
        self._parts: list[_Part] = []
        chain = None
        for events in batches:
            if chain is None or chain.detector is not events.detector:
                chain = Reconstructor(events.detector, base, settings)
            batch = chain.track.context(chain.prepare(events))
            self._parts.append(_Part(chain, batch, events.truth))

    def from_truth(self, components: int, methods: Sequence[str]) -> ResponseModel:
        """Also calibrates the energy scale, and the errors of `methods`."""
        if not all(part.truth for part in self._parts):
            raise InputError(
                "the events have no truth", "Use --no-truth to calibrate from fitted tracks."
            )
        found = [
            true_candidates(truth, batch, chain.index.origin) for chain, batch, truth in self._parts
        ]
        # Only muons that left light: any other's residuals are noise.
        samples = [
            Sample(part.batch, true.take(log_ratio > _LEAST_TRUE_QUALITY))
            for part, (true, log_ratio) in zip(self._parts, found, strict=True)
        ]
        model = self._fit(samples, self._base, components, "true tracks")
        _log.info("Calibrating the errors and the energy scale.")
        return self._with_accuracy(model, methods, [true.tracks for true, _ in found])

    def from_fits(self, components: int) -> ResponseModel:
        """The base model's errors and energy scale stay."""
        model = self._base
        for _ in range(_ROUNDS_WITHOUT_TRUTH):
            _log.info("Fitting tracks.")
            samples = [self._fitted_sample(part.batch.under(model), model) for part in self._parts]
            model = self._fit(samples, self._base, components, "fitted tracks")
        return model

    def _fit(
        self, samples: list[Sample], base: ResponseModel, components: int, origin: str
    ) -> ResponseModel:
        counts = [len(sample.candidates.event) for sample in samples]
        if sum(counts) < MIN_EVENTS:
            total = sum(len(part.batch.prepared.n_hits) for part in self._parts)
            cause = f"only {sum(counts)} of {total} events have usable {origin}"
            raise InputError(
                cause, f"A calibration needs at least {MIN_EVENTS}; a thousand or more is better."
            )
        is_held = np.split(np.arange(sum(counts)) % _HELD_OUT_EVERY == 0, np.cumsum(counts)[:-1])
        training, held_out = (
            [
                s._replace(candidates=s.candidates.take(held == wanted))
                for s, held in zip(samples, is_held, strict=True)
            ]
            for wanted in (False, True)
        )
        _log.info("Fitting the response to %d %s.", sum(counts), origin)
        model = fit_overall(
            fit_response(base, training, components), training, self._settings, components
        )
        report = validate(model, base, held_out, self._settings)
        record = {
            "version": __version__,
            "tracks": origin,
            "n_events": sum(counts),
            "held_out": report,
        }
        return replace(model, provenance=record)

    def _fitted_sample(self, batch: BatchContext, model: ResponseModel) -> Sample:
        starts = search(batch, self._settings.search)
        fits = fit_candidates(batch, starts, "gsf", model, self._settings)
        # A third of the radius: a track need not point well to show the residuals of its hits.
        radius = containment_radius(fits.covariance) / 3
        return Sample(batch, fits.best.take(is_selected(fits.quality, radius, fits.rivals)))

    def _with_accuracy(
        self, model: ResponseModel, methods: Sequence[str], true_tracks: Sequence[Tracks]
    ) -> ResponseModel:
        misses: dict[str, list[ErrorSample]] = {method: [] for method in methods}
        lights = []
        for (chain, batch, truth), true in zip(self._parts, true_tracks, strict=True):
            batch = batch.under(model)
            starts = search(batch, self._settings.search)
            starts = starts.take(true.are_finite()[starts.event])
            fits = {
                method: fit_candidates(batch, starts, method, model, self._settings)
                for method in {*methods, "gsf"}
            }
            for method in methods:
                misses[method].append(
                    ErrorSample.of(fits[method], true.take(fits[method].best.event))
                )
            if "energy" in truth:
                is_single = (truth["energy"] > 0) & (truth.get("n_muons", 1) == 1)
                best = fits["gsf"].best.take(is_single[fits["gsf"].best.event])
                entry_m, true_gev = chain.track.entry_m(best.tracks), truth["energy"][best.event]
                lights.append((*light_profile(batch, best), entry_m, true_gev))
        scales = {
            name: fit_error_scales(parts, model.error_scales.get(name))
            for name, parts in misses.items()
        }
        model = replace(model, error_scales=model.error_scales | scales)
        if not lights:
            return model
        *profile, entry_m, true_gev = map(np.concatenate, zip(*lights, strict=True))
        return replace(
            model, energy=fit_energy_scale(LightProfile(*profile), entry_m, true_gev, model.energy)
        )
