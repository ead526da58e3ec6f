"""A whole calibration: from batches of events and a base model to a new model."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._version import __version__
from nemo_reco.events import Events
from nemo_reco.reconstruction.calibration.accuracy import (
    ErrorSample,
    fit_energy_scale,
    fit_error_scales,
)
from nemo_reco.reconstruction.calibration.responses import Sample, fit_response
from nemo_reco.reconstruction.calibration.timing import fit_overall
from nemo_reco.reconstruction.calibration.validation import validate
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.errors import containment_radius
from nemo_reco.reconstruction.evidence import UNKNOWN_BRIGHTNESS
from nemo_reco.reconstruction.light_profile import LightProfile, light_profile
from nemo_reco.reconstruction.recommended import is_selected
from nemo_reco.reconstruction.search.strategy import search
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.starts import Scene, Starts, judge
from nemo_reco.response.model import ResponseModel
from nemo_reco.results import track_rows

MIN_EVENTS = 50
_HELD_OUT_EVERY = 5
_ROUNDS_WITHOUT_TRUTH = 2
_LEAST_TRUE_QUALITY = 10.0
_log = logging.getLogger("nemo_reco")


class Calibrator:
    """Holds the prepared hits of all events, about 40 bytes each, and goes over them repeatedly."""

    def __init__(
        self, batches: Iterable[Events], base: ResponseModel, settings: ReconstructionSettings
    ) -> None:
        self._base, self._settings = base, settings
        self._chains: list[Reconstructor] = []
        self._scenes: list[Scene] = []
        self._truths: list[dict[str, Array]] = []
        for events in batches:
            is_known = self._chains and self._chains[-1].detector is events.detector
            chain = self._chains[-1] if is_known else Reconstructor(events.detector, base, settings)
            self._chains.append(chain)
            self._scenes.append(chain.scene(events))
            self._truths.append(events.truth)

    def from_truth(self, components: int, methods: Sequence[str]) -> ResponseModel:
        """Also calibrates the energy scale, and the errors of `methods`."""
        if not all(self._truths):
            raise InputError(
                "the events have no truth", "Use --no-truth to calibrate from fitted tracks."
            )
        samples = [self._true_sample(index) for index in range(len(self._scenes))]
        model = self._fit(samples, self._base, components, "true tracks")
        _log.info("Calibrating the errors and the energy scale.")
        return self._with_accuracy(model, methods)

    def from_fits(self, components: int) -> ResponseModel:
        """The base model's errors and energy scale stay."""
        model = self._base
        for _ in range(_ROUNDS_WITHOUT_TRUTH):
            _log.info("Fitting tracks.")
            samples = [self._fitted_sample(index, model) for index in range(len(self._scenes))]
            model = self._fit(samples, self._base, components, "fitted tracks")
        return model

    def _fit(
        self, samples: list[Sample], base: ResponseModel, components: int, origin: str
    ) -> ResponseModel:
        counts = [len(sample.tracks.event) for sample in samples]
        if sum(counts) < MIN_EVENTS:
            total = sum(len(scene.batch.time_offset) for scene in self._scenes)
            cause = f"only {sum(counts)} of {total} events have usable {origin}"
            raise InputError(
                cause, f"A calibration needs at least {MIN_EVENTS}; a thousand or more is better."
            )
        is_held = np.split(np.arange(sum(counts)) % _HELD_OUT_EVERY == 0, np.cumsum(counts)[:-1])
        training, held_out = (
            [
                s._replace(tracks=s.tracks.take(held == wanted))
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

    def _true_tracks(self, index: int) -> Array:
        track = track_rows(self._truths[index])
        track[:, :3] -= self._chains[index].layout.centre
        length = np.linalg.norm(track[:, 3:6], axis=1, keepdims=True)
        track[:, 3:6] /= np.where(length > 0, length, np.nan)
        track[:, 6] -= self._scenes[index].batch.time_offset
        return track

    def _true_sample(self, index: int) -> Sample:
        """Only muons that left light: any other's residuals are noise."""
        scene, track = self._scenes[index], self._true_tracks(index)
        guess = Starts(
            np.arange(len(track)),
            track,
            np.full(len(track), UNKNOWN_BRIGHTNESS),
            np.zeros(len(track)),
        )
        found, n_muons = judge(scene, guess), self._truths[index].get("n_muons")
        is_bundle = found.is_bundle if n_muons is None else (n_muons > 1) * 1.0
        tracks = guess._replace(brightness=found.brightness, is_bundle=is_bundle)
        return Sample(scene, tracks.take(found.log_ratio > _LEAST_TRUE_QUALITY))

    def _under(self, index: int, model: ResponseModel) -> tuple[Reconstructor, Scene]:
        chain = self._chains[index].with_model(model)
        return chain, self._scenes[index]._replace(response=chain.tables)

    def _fitted_sample(self, index: int, model: ResponseModel) -> Sample:
        chain, scene = self._under(index, model)
        fitted = chain.fit(scene, search(scene, self._settings.search), "gsf")
        # A third of the radius: a track need not point well to show the residuals of its hits.
        radius = containment_radius(fitted.covariance) / 3
        is_good = is_selected(fitted.verdicts, radius, fitted.rival_angles, fitted.rival_weights)
        return Sample(scene, fitted.tracks.take(is_good))

    def _with_accuracy(self, model: ResponseModel, methods: Sequence[str]) -> ResponseModel:
        misses: dict[str, list[ErrorSample]] = {method: [] for method in methods}
        lights = []
        for index, truth in enumerate(self._truths):
            (chain, scene), true_tracks = self._under(index, model), self._true_tracks(index)
            starts = search(scene, self._settings.search)
            starts = starts.take(np.isfinite(true_tracks[starts.event].sum(axis=1)))
            fits = {method: chain.fit(scene, starts, method) for method in {*methods, "gsf"}}
            for method in methods:
                misses[method].append(
                    ErrorSample.of(fits[method], true_tracks[fits[method].tracks.event])
                )
            if "energy" in truth:
                is_single = (truth["energy"] > 0) & (truth.get("n_muons", 1) == 1)
                tracks = fits["gsf"].tracks.take(is_single[fits["gsf"].tracks.event])
                lights.append(
                    (
                        *light_profile(scene, tracks),
                        chain.entry_m(tracks),
                        truth["energy"][tracks.event],
                    )
                )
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
