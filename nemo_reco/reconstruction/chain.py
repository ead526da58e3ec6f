"""The reconstruction of a batch of events: prepare, search, and make each method's tables."""

from collections.abc import Sequence

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.stopwatch import Stopwatch
from nemo_reco.detector.geometry import Detector
from nemo_reco.events import Events
from nemo_reco.reconstruction.hits.preparation import prepare
from nemo_reco.reconstruction.hits.telescope import DetectorIndex
from nemo_reco.reconstruction.posteriors import Findings
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.shower_columns import shower_columns
from nemo_reco.reconstruction.track.candidates import MIN_HITS
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.fitting import best_of_each_event
from nemo_reco.reconstruction.track.multiplicity import multiplicity
from nemo_reco.reconstruction.track.offset_evidence import sound_tracks
from nemo_reco.reconstruction.track.residuals import residual_counts
from nemo_reco.reconstruction.track.string_check import string_scores
from nemo_reco.reconstruction.track_columns import (
    Frame,
    energy_columns,
    factors_of,
    hypothesis_columns,
    track_columns,
)
from nemo_reco.reconstruction.vertex.fits import METHODS as VERTEX_METHODS
from nemo_reco.response.model import ResponseModel, vertex_response
from nemo_reco.results import HYPOTHESIS_COLUMNS, SHOWER_COLUMNS, Results, Status, track_table
from nemo_reco.sky import put_on_sky, utc_of


class Reconstructor:
    """Reconstructs events of one detector. Threads may share it."""

    def __init__(
        self, detector: Detector, model: ResponseModel, settings: ReconstructionSettings
    ) -> None:
        self.detector, self.model, self._settings = detector, model, settings
        self.index = DetectorIndex.of(detector, settings.medium)
        self.frame = Frame.of(detector, self.index)

    def prepare(self, events: Events) -> BatchContext:
        """All that the searches and fits see of the events: their hits, and no truth."""
        prepared = prepare(events, self.index, self.model)
        return BatchContext.of(prepared, self.index.telescope, self.model)

    def reconstruct(self, events: Events, methods: Sequence[str], n_checked: int = 0) -> Results:
        """The metadata holds the ``string_scores`` of the first `n_checked` events, if any."""
        results = Results({}, {}, {**events.table, "n_hits": events.n_hits}, events.truth)
        stopwatch = Stopwatch()
        with stopwatch.timing("search"):
            found = Findings(
                self.prepare(events), self.frame.instrumented, self.model, self._settings
            )
        for method in methods:
            self._add_tracks(results, found, method, stopwatch, n_checked)
        if self._settings.showers:
            with stopwatch.timing("showers"):
                for method in ("gsf", *(set(methods) & set(VERTEX_METHODS) - {"gsf"})):
                    self._add_showers(results, found, method)
            for name, columns in events.other_showers.items():
                results.showers.setdefault(
                    name, track_table(events.event_id, columns, SHOWER_COLUMNS)
                )
        for name, columns in events.other_tracks.items():
            results.tracks.setdefault(name, track_table(events.event_id, columns))
        self._put_on_sky(results)
        results.seconds.update(stopwatch.seconds)
        return results

    def _put_on_sky(self, results: Results) -> None:
        site = self._settings.site.site(self.detector.site)
        for fits in (*results.tracks.values(), *results.showers.values()):
            put_on_sky(fits, utc_of(results.events, fits["time"]), site)
        for method, rows in results.hypotheses.items():
            tracks = results.tracks[method]
            utc_s = utc_of(results.events, tracks["time"])
            put_on_sky(rows, utc_s.repeat(tracks["n_hypotheses"]), site)

    def _add_tracks(
        self, results: Results, found: Findings, method: str, stopwatch: Stopwatch, n_checked: int
    ) -> None:
        """Only the first method gives the loss profile and residuals, and checks the strings."""
        batch, settings, event_id, is_first = (
            found.batch,
            self._settings,
            results.events["event_id"],
            not results.tracks,
        )
        with stopwatch.timing(method):
            through_going = found.through_going(method)
            posterior = found.posterior(through_going, method)
            best, factors = posterior.best, factors_of(posterior.solutions, self.model, method)
            columns, covariance = track_columns(
                batch, self.frame, posterior, factors, found.track_scores()
            )
            columns["multiplicity"] = multiplicity(best, self.model.multiplicity)
            results.hypotheses[method] = track_table(
                event_id[posterior.solutions.event],
                hypothesis_columns(posterior, factors),
                HYPOTHESIS_COLUMNS,
            )
        with stopwatch.timing("energy"):
            if settings.energy or settings.loss_profile:
                energies, losses = energy_columns(
                    batch,
                    self.frame,
                    best,
                    self.model,
                    factors.energy[posterior.first],
                    settings.loss_profile and is_first,
                )
                columns |= energies
                if losses:
                    counts = results.events["n_profile"] = _for_all_events(
                        losses.n_segments, best.event, len(results)
                    )
                    results.loss_profile.update(event_id=event_id.repeat(counts), **losses.segments)
        results.tracks[method] = track_table(event_id, _with_status(columns, best.event, found))
        results.covariance[method] = _for_all_events(covariance, best.event, len(results))
        if is_first:
            results.residuals[method] = residual_counts(batch, best.event, best.tracks)
        if n_checked and is_first:
            sound = sound_tracks(best_of_each_event(through_going))
            sound = sound.take(
                (sound.event < n_checked) & ~np.isin(sound.event, best.event[best.has_vertex])
            )
            results.metadata["string_scores"] = string_scores(batch, sound, settings)

    def _add_showers(self, results: Results, found: Findings, method: str) -> None:
        showers, coefficients = (
            found.showers(method),
            vertex_response(self.model).error_scales.get(f"{method} shower"),
        )
        columns = shower_columns(
            found.batch, self.frame, showers, coefficients, found.track_scores()
        )
        results.showers[method] = track_table(
            results.events["event_id"],
            _with_status(columns, showers["event"], found),
            SHOWER_COLUMNS,
        )


def _with_status(columns: Columns, rows: Array, found: Findings) -> Columns:
    """The columns of some events, for all."""
    n_hits = found.batch.prepared.n_hits
    status = np.where(n_hits >= MIN_HITS, Status.NO_TRACK_FOUND, Status.TOO_FEW_HITS)
    status[found.tracks.event] = Status.FIT_FAILED
    status[rows] = Status.FITTED
    return {name: _for_all_events(one, rows, len(n_hits)) for name, one in columns.items()} | {
        "status": status
    }


def _for_all_events(values: Array, rows: Array, n_events: int) -> Array:
    """NaN, or zero for whole numbers, where there is no fit."""
    missing = np.nan if values.dtype.kind == "f" else 0
    full = np.full((n_events, *values.shape[1:]), missing, values.dtype)
    full[rows] = values
    return full
