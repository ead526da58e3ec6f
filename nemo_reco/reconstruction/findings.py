"""From prepared hits to posteriors: search once, and then fit with each method."""

from functools import cached_property

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.stopwatch import Stopwatch
from nemo_reco.reconstruction.bundle.estimate import with_bundles
from nemo_reco.reconstruction.columns.track_score import score_features
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.fit.registry import FULL_METHODS, Fitted, fit_hypotheses
from nemo_reco.reconstruction.hypothesis import SHOWER, TRACK, TRACK_WITH_SHOWER, rows_where
from nemo_reco.reconstruction.posterior import Posterior
from nemo_reco.reconstruction.search.loop import Searched, search, search_showers
from nemo_reco.response.learner import outputs_of, probability_of
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import ReconstructionSettings

_FITTED_WITHIN = 8.0  # in Λ: a candidate is fitted if it lacks less than this of the best,
_FITTED_WITHIN_SHARE = 0.01  # plus this share of the best's Λ


class Findings:
    """What the search found in a batch. Every method starts from the same."""

    def __init__(
        self,
        batch: Batch,
        model: ResponseModel,
        settings: ReconstructionSettings,
        starts: Array | None = None,
        known: Searched | None = None,
    ) -> None:
        """`starts` and `known` are as for `search`."""
        self.batch, self._model, self._settings = batch, model, settings
        with (stopwatch := Stopwatch()).timing("search"):
            self.candidates = search(batch, settings, starts, known)
        self._search_s = stopwatch.seconds["search"]
        best = self.candidates["log_ratio"].argmax(axis=2)
        rows = np.arange(best.size).reshape(best.shape) * self.candidates.shape[2] + best
        self.score_events, self.score_features = score_features(*map(self.candidates.take, rows.T))
        self.track_scores = np.ones(len(best))
        """Of all events. One that no shower comes near is a track."""
        logits = outputs_of(model.learners.track_score, self.score_features)
        self.track_scores[self.score_events] = probability_of(logits[:, 0])

    def searched(self) -> Searched:
        """What spares these events a second search."""
        return Searched.of(self.candidates, self.batch, self._search_s)

    def posterior(self, method: str) -> Posterior:
        """Of the events that have a track. One with a shower needs a method that knows them."""
        topologies = [TRACK, TRACK_WITH_SHOWER] if method in FULL_METHODS else [TRACK]
        return self._posterior(self.candidates, topologies, method)

    def showers(self, method: str) -> Posterior:
        return self._posterior(self._with_all_showers, [SHOWER], method)

    def showers_of(self, events: Array) -> Array:
        """The best by ``gsf`` of each of these, from what the search has found unasked."""
        return self._posterior(self.candidates.take(events, axis=0), [SHOWER], "gsf").best

    def has_candidate(self, of_showers: bool) -> Array:
        """By event: a shower alone, or else a track with or without one."""
        log_ratio = (self._with_all_showers if of_showers else self.candidates)["log_ratio"]
        is_wanted = (np.arange(log_ratio.shape[1]) == SHOWER) == of_showers
        return np.asarray(np.isfinite(log_ratio[:, is_wanted]).any(axis=(1, 2)))

    @cached_property
    def _with_all_showers(self) -> Array:
        return search_showers(self.batch, self._settings, self.candidates)

    def _posterior(self, candidates: Array, topologies: list[int], method: str) -> Posterior:
        is_wanted = np.isin(np.arange(candidates.shape[1]), topologies)[:, None]
        log_ratio = np.where(is_wanted, candidates["log_ratio"], -np.inf)
        best = log_ratio.max(axis=(1, 2), keepdims=True)
        starts = rows_where(
            candidates, log_ratio > best - _FITTED_WITHIN - _FITTED_WITHIN_SHARE * abs(best)
        )
        fitted = fit_hypotheses(self.batch, starts, method, self._model, self._settings)
        posterior = Posterior.of(fitted, self._model.rivals)
        best = Fitted(posterior.best, posterior.profile)
        return posterior.with_best(with_bundles(self.batch, best, method, self._settings))
