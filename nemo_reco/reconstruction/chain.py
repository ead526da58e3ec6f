"""The reconstruction of a batch of events: prepare, search, and make each method's tables."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.stopwatch import Stopwatch
from nemo_reco.reconstruction.columns.frame import Frame
from nemo_reco.reconstruction.columns.multiplicity import multiplicity
from nemo_reco.reconstruction.columns.selections import MIN_SHOWER_SCORE, MIN_TRACK_SCORE
from nemo_reco.reconstruction.columns.shower_columns import shower_columns
from nemo_reco.reconstruction.columns.track_columns import (
    energy_columns,
    hypothesis_columns,
    losses_of,
    track_columns,
)
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.evidence.assessment import residual_counts
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.reconstruction.fit.registry import FULL_METHODS
from nemo_reco.reconstruction.given import Given, given_hypotheses
from nemo_reco.reconstruction.hits.detector_tables import DetectorIndex
from nemo_reco.reconstruction.hits.preparation import prepare
from nemo_reco.reconstruction.hypothesis import MIN_HITS
from nemo_reco.reconstruction.neutrinos.estimates import neutrino_columns
from nemo_reco.reconstruction.neutrinos.features import Described, Fitted, described
from nemo_reco.reconstruction.neutrinos.traits import Spacing, Traits
from nemo_reco.reconstruction.posterior import Posterior
from nemo_reco.reconstruction.search.loop import Searched
from nemo_reco.reconstruction.uncertainty import Doubts, factors_of, track_covariance
from nemo_reco.response.error_model import ErrorFactors
from nemo_reco.response.fit_probability import fit_probability
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.columns import (
    HYPOTHESIS_COLUMNS,
    NEUTRINO_TABLE,
    SHOWER_COLUMNS,
    Status,
    track_table,
)
from nemo_reco.tables.events import Events
from nemo_reco.tables.results import Results
from nemo_reco.telescope.dates import utc_of
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.sky import put_on_sky
from nemo_reco.telescope.water import medium_of

_CHOICES = ("selected", "neutrino_candidate")
_ENERGIES = ("energy", "vertex_energy", "shower_energy", "loss", "smoothed_loss")


class Reconstructor:
    """Reconstructs events of one detector. Threads may share it."""

    def __init__(
        self,
        detector: Detector,
        model: ResponseModel,
        settings: ReconstructionSettings,
        efficiency: Array | None = None,
    ) -> None:
        """`efficiency` is that of each PMT, over the model's."""
        settings = settings.updated(
            {"medium": settings.medium.laid_over(medium_of(detector.water))}
        )
        self.detector, self.model, self.settings = detector, model, settings
        self.index = DetectorIndex.of(detector, settings.medium, efficiency)
        self.frame, self.doubts = Frame.of(detector, self.index), Doubts()
        self._spacing = Spacing.of(self.index.tables)

    def under(self, model: ResponseModel, settings: ReconstructionSettings) -> "Reconstructor":
        """For the same detector and medium."""
        other = copy(self)
        other.model, other.settings = model, settings.updated({"medium": self.settings.medium})
        return other

    def in_sea(self, shift_m: Array, doubts: Doubts) -> "Reconstructor":
        """With each PMT moved by this."""
        other = copy(self)
        other.index, other.doubts = self.index.moved(shift_m), doubts
        return other

    def prepare(self, events: Events) -> Batch:
        """All that the search and the fits see of the events: their hits, and no truth."""
        prepared = prepare(events, self.index, self.model)
        return Batch(prepared, self.index.tables, self.model.kernel_tables)

    def reconstruct(
        self,
        events: Events,
        methods: Sequence[str],
        starts: Given | None = None,
        known: Searched | None = None,
    ) -> Results:
        results = Results({}, {}, {**events.table, "n_hits": events.n_hits}, events.truth)
        stopwatch = Stopwatch()
        with stopwatch.timing("search"):
            batch = self.prepare(events)
            seeds = starts and given_hypotheses(batch, self.frame, np.arange(len(events)), starts)
            found = Findings(batch, self.model, self.settings, seeds, known)
        stopwatch.seconds["search"] += float(known.seconds.sum()) if known else 0.0
        fitted = {name: self._add_tracks(results, found, name, stopwatch) for name in methods}
        with stopwatch.timing("neutrinos"):
            neutrinos = self._neutrinos(events.event_id, found, fitted.get("gsf"))
            results = replace(results, neutrinos=neutrinos)
        if self.settings.showers:
            with stopwatch.timing("showers"):
                for method in FULL_METHODS:
                    if method == "gsf" or method in methods:
                        self._add_showers(results, found, method)
        self._allow_for_doubts(results)
        if self.settings.showers:
            for name, columns in events.other_showers.items():
                results.showers.setdefault(
                    name, track_table(events.event_id, columns, SHOWER_COLUMNS)
                )
        for name, columns in events.other_tracks.items():
            results.tracks.setdefault(name, track_table(events.event_id, columns))
        self._put_on_sky(results)
        results.seconds.update(stopwatch.seconds)
        return results

    def columns_of(self, found: Findings, posterior: Posterior, method: str) -> Columns:
        """Of the events that have a track, but for its energy."""
        best, factors = posterior.best, self._factors(posterior.best, method)
        return track_columns(found.batch, self.frame, posterior, factors, found.track_scores) | {
            "multiplicity": multiplicity(best, self.model.learners.multiplicity),
            "fit_probability": fit_probability(best, self.model.surprise),
        }

    @property
    def traits(self) -> Traits:
        return Traits.of(self._spacing, self.model, self.detector.site)

    def described(self, found: Findings, tracks: Fitted | None = None) -> Described:
        """Each event's best hypothesis by ``gsf``, whose `tracks` may have been fitted already."""
        if tracks is None:
            posterior = found.posterior("gsf")
            factors = self._factors(posterior.best, "gsf")
            tracks = self._tracks(found, posterior, "gsf", factors, Stopwatch())
        is_shower = np.ones(len(found.track_scores), bool)
        is_shower[tracks.best["event"]] = False
        best = found.showers_of(np.flatnonzero(is_shower | (found.track_scores <= MIN_TRACK_SCORE)))
        showers = Fitted(best, self._shower_columns(found, best, "gsf"))
        return described(
            found.batch,
            self.frame,
            self.traits,
            found.candidates,
            found.track_scores,
            tracks,
            showers,
        )

    def _neutrinos(self, event_id: Array, found: Findings, tracks: Fitted | None) -> Array:
        fits, learners = self.described(found, tracks), self.model.learners
        decades = self._energy_decades if self.settings.energy else np.nan
        columns = neutrino_columns(fits, learners, self.traits.threshold(learners), decades)
        columns = _with_status(columns, fits.event, found, False)
        columns["neutrino_score"] = self._hits_fit * np.nan_to_num(columns["neutrino_score"])
        return track_table(event_id, columns, NEUTRINO_TABLE)

    @property
    def _hits_fit(self) -> bool:
        return self.doubts.hits_fit and self.model.provenance.get("guessed") != "medium"

    @property
    def _energy_decades(self) -> float:
        """How well the energy scale is known; NaN if there is none."""
        has_scale = self._hits_fit and not self.model.provenance.get("guessed")
        return self.doubts.energy_decades if has_scale else np.nan

    def _factors(self, fits: Array, method: str) -> ErrorFactors:
        return self.doubts.widened(factors_of(fits, self.model, method), fits)

    def _allow_for_doubts(self, results: Results) -> None:
        hits_fit, decades = self._hits_fit, self._energy_decades
        for fits in (*results.tracks.values(), *results.showers.values()):
            fits["energy_error"] = np.hypot(fits["energy_error"], decades)
            for name in set(_CHOICES) & set(fits.dtype.names or ()):
                fits[name] &= hits_fit
        if np.isnan(decades):
            for table in (*results.tracks.values(), *results.showers.values()):
                for name in set(_ENERGIES) & set(table.dtype.names or ()):
                    table[name] = np.nan
            for tracks in results.tracks.values():
                tracks["energy_is_upper_limit"] = False
            for name in set(_ENERGIES) & set(results.loss_profile):
                results.loss_profile[name][:] = np.nan

    def _put_on_sky(self, results: Results) -> None:
        site = self.settings.site.site(self.detector.site)
        for fits in (*results.tracks.values(), *results.showers.values(), results.neutrinos):
            put_on_sky(fits, utc_of(results.events, fits["time"]), site)
        for method, rows in results.hypotheses.items():
            tracks = results.tracks[method]
            utc_s = utc_of(results.events, tracks["time"])
            put_on_sky(rows, utc_s.repeat(tracks["n_hypotheses"]), site)

    def _tracks(
        self,
        found: Findings,
        posterior: Posterior,
        method: str,
        factors: ErrorFactors,
        stopwatch: Stopwatch,
    ) -> Fitted:
        with stopwatch.timing(method):
            columns = self.columns_of(found, posterior, method)
        with stopwatch.timing("energy"):
            if self.settings.energy or self.settings.loss_profile:
                columns |= energy_columns(found.batch, self.frame, posterior, self.model, factors)
            else:
                columns["energy"] = columns["energy_error"] = np.full(len(posterior.best), np.nan)
        return Fitted(posterior.best, columns)

    def _add_tracks(
        self, results: Results, found: Findings, method: str, stopwatch: Stopwatch
    ) -> Fitted:
        """Only the first method gives the loss profile and residuals."""
        batch, event_id, is_first = found.batch, results.events["event_id"], not results.tracks
        with stopwatch.timing(method):
            posterior = found.posterior(method)
            best, factors = posterior.best, self._factors(posterior.solutions, method)
            results.hypotheses[method] = track_table(
                event_id[posterior.solutions["event"]],
                hypothesis_columns(posterior, factors),
                HYPOTHESIS_COLUMNS,
            )
            factors = ErrorFactors(*(one[posterior.first] for one in factors))
        tracks, event = self._tracks(found, posterior, method, factors, stopwatch), best["event"]
        if self.settings.loss_profile and is_first:
            with stopwatch.timing("energy"):
                n_segments, segments = losses_of(batch, self.frame, posterior, self.model)
            counts = results.events["n_profile"] = _for_all_events(n_segments, event, len(results))
            results.loss_profile.update(event_id=event_id.repeat(counts), **segments)
        columns = _with_status(tracks.columns, event, found, False)
        results.tracks[method] = track_table(event_id, columns)
        covariance = track_covariance(best, factors)
        results.covariance[method] = _for_all_events(covariance, event, len(results))
        if is_first:
            results.residuals[method] = residual_counts(batch, best)
        return tracks

    def _shower_columns(self, found: Findings, best: Array, method: str) -> Columns:
        factors = self._factors(best, method)
        return shower_columns(found.batch, self.frame, best, factors, found.track_scores)

    def _add_showers(self, results: Results, found: Findings, method: str) -> None:
        best = found.showers(method).best
        columns = _with_status(
            self._shower_columns(found, best, method), best["event"], found, True
        )
        columns["selected"] &= results.neutrinos["neutrino_score"] > MIN_SHOWER_SCORE
        results.showers[method] = track_table(results.events["event_id"], columns, SHOWER_COLUMNS)


def _with_status(columns: Columns, event: Array, found: Findings, of_showers: bool) -> Columns:
    """The columns of these events, for all."""
    n_hits = found.batch.prepared.n_hits
    status = np.where(n_hits >= MIN_HITS, Status.NO_TRACK_FOUND, Status.TOO_FEW_HITS)
    status[found.has_candidate(of_showers)] = Status.FIT_FAILED
    status[event] = Status.FITTED
    return {name: _for_all_events(one, event, len(n_hits)) for name, one in columns.items()} | {
        "status": status
    }


def _for_all_events(values: Array, event: Array, n_events: int) -> Array:
    """NaN, or zero for whole numbers, where there is no fit."""
    missing = np.nan if values.dtype.kind == "f" else 0
    full = np.full((n_events, *values.shape[1:]), missing, values.dtype)
    full[event] = values
    return full
