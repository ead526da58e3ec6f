"""From prepared hits to a table of tracks: search once, then fit and measure for each method."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.stopwatch import Stopwatch
from nemo_reco.detector.geometry import Detector, knows_dark_pmts
from nemo_reco.detector.volume import Cylinder
from nemo_reco.reconstruction.hits.prepared import PreparedHits, event_hits
from nemo_reco.reconstruction.hits.telescope import DetectorIndex
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.candidates import MIN_HITS, TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.cuts import is_selected
from nemo_reco.reconstruction.track.energy import (
    LossProfile,
    energy_and_error,
    entry_yield,
    loss_profile,
)
from nemo_reco.reconstruction.track.fitting import BestFits, fit_candidates
from nemo_reco.reconstruction.track.light_profile import light_profile
from nemo_reco.reconstruction.track.offset_evidence import sound_tracks
from nemo_reco.reconstruction.track.search.strategy import search
from nemo_reco.reconstruction.track.string_check import string_scores
from nemo_reco.reconstruction.track.uncertainty import (
    angular_error,
    containment_radius,
    scaled_covariance,
    unknown_bearing_radius,
)
from nemo_reco.response.error_model import error_factors
from nemo_reco.response.model import ResponseModel
from nemo_reco.results import Status
from nemo_reco.tracks import Tracks

_MOST_LIT_SHARE = 0.5
"""Of a detector known only from its hits; beyond it too few dark PMTs are known for an energy."""


class TrackTable(NamedTuple):
    """One method's results, with a row for every event."""

    columns: Columns
    covariance: Array
    loss_profile: LossProfile | None
    string_scores: Array | None


class TrackHypothesis:
    """For the events of one detector. Threads may share it."""

    def __init__(
        self,
        detector: Detector,
        index: DetectorIndex,
        model: ResponseModel,
        settings: ReconstructionSettings,
    ) -> None:
        self._detector, self._index, self._model, self._settings = detector, index, model, settings
        self._volume = (
            Cylinder.around(detector) if len(detector) else Cylinder(np.zeros(3), 0.0, 0.0)
        )

    def reconstruct(
        self, prepared: PreparedHits, methods: Sequence[str], stopwatch: Stopwatch, n_checked: int
    ) -> dict[str, TrackTable]:
        """The first method's tracks of the first `n_checked` events also check the strings."""
        with stopwatch.timing("search"):
            batch = self.context(prepared)
            starts = search(batch, self._settings.search)
        tables, n_events = {}, len(prepared.n_hits)
        for method in methods:
            with stopwatch.timing(method):
                fits = fit_candidates(batch, starts, method, self._model, self._settings)
                columns, covariance = self._describe(batch, fits, method)
            with stopwatch.timing("energy"):
                with_losses = self._settings.loss_profile and method == methods[0]
                energies, losses = self._measure_energy(batch, fits.best, with_losses)
            rows = fits.best.event
            columns = {
                name: _for_all_events(values, rows, n_events)
                for name, values in (columns | energies).items()
            }
            columns["status"] = _status(prepared, starts.event, rows)
            scores = None
            if n_checked and method == methods[0]:
                sound = sound_tracks(fits)
                sound = sound.take(sound.event < n_checked)
                scores = string_scores(batch, sound, self._model, self._settings)
            tables[method] = TrackTable(
                columns, _for_all_events(covariance, rows, n_events), losses, scores
            )
        return tables

    def context(self, prepared: PreparedHits) -> BatchContext:
        return BatchContext.of(prepared, self._index.telescope, self._model)

    def entry_m(self, tracks: Tracks) -> Array:
        """From each track's reference point to where it enters the PMTs' cylinder."""
        return self._volume.crossing(tracks.position + self._index.origin, tracks.direction)[0]

    def _describe(self, batch: BatchContext, fits: BestFits, method: str) -> tuple[Columns, Array]:
        """The tracks in the input's frame, with calibrated errors."""
        event, tracks, quality = fits.best.event, fits.best.tracks, fits.quality
        factors = error_factors(
            self._model.error_scales.get(method), fits.error_features(), fits.own_shares
        )
        radius = angular_error(containment_radius(fits.covariance) * factors.radius, fits.rivals)
        for row in np.flatnonzero(quality.n_strings < 2):
            if _strings_hit(batch, event[row]) == 1:
                radius[row] = max(radius[row], unknown_bearing_radius(tracks.direction[row]))
        columns = {
            **tracks.shifted(self._index.origin, batch.prepared.time_offset[event]).columns(),
            "angular_error": radius,
            "quality": quality.log_ratio,
            "n_hits_used": quality.n_hits,
            "n_strings": quality.n_strings,
            "brightness": quality.brightness,
            "noise_rate": batch.prepared.noise_per_ns[event] * 1e9,
            "selected": is_selected(quality, radius, fits.rivals),
        }
        return columns, scaled_covariance(fits.covariance, factors)

    def _measure_energy(
        self, batch: BatchContext, best: TrackCandidates, with_losses: bool
    ) -> tuple[Columns, LossProfile | None]:
        if not (self._settings.energy or self._settings.loss_profile):
            return {}, None
        profile, scale, n_hits = (
            light_profile(batch, best),
            self._model.energy,
            batch.prepared.n_hits,
        )
        if not self._detector.is_complete:
            lit_share = n_hits[best.event] / max(len(self._detector), 1)
            is_blind = (lit_share > _MOST_LIT_SHARE) | (not knows_dark_pmts(self._detector))
            profile.information[is_blind] = 0.0
        losses = None
        if with_losses:
            n_segments, segments = loss_profile(profile, scale)
            losses = LossProfile(_for_all_events(n_segments, best.event, len(n_hits)), segments)
        gev, error = energy_and_error(entry_yield(profile, self.entry_m(best.tracks), scale), scale)
        return {"energy": gev, "energy_error": error}, losses


def _strings_hit(batch: BatchContext, event: int) -> int:
    return len(np.unique(batch.telescope.module_string[event_hits(batch.prepared, event).module]))


def _status(prepared: PreparedHits, started_rows: Array, fitted_rows: Array) -> Array:
    status = np.where(prepared.n_hits >= MIN_HITS, Status.NO_TRACK_FOUND, Status.TOO_FEW_HITS)
    status[started_rows] = Status.FIT_FAILED
    status[fitted_rows] = Status.FITTED
    return status


def _for_all_events(values: Array, rows: Array, n_events: int) -> Array:
    """NaN, or zero for whole numbers, where there is no track."""
    missing = np.nan if values.dtype.kind == "f" else 0
    full = np.full((n_events, *values.shape[1:]), missing, values.dtype)
    full[rows] = values
    return full
