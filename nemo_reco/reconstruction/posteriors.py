"""From prepared hits to posteriors: search once, and then fit with each method."""

from functools import cached_property

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.detector.volume import Prism
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.fitting import FittedCandidates, fit_all_candidates
from nemo_reco.reconstruction.track.search.strategy import candidates_of, search_shortlist
from nemo_reco.reconstruction.track.solutions import Posterior, Solutions
from nemo_reco.reconstruction.vertex.fits import METHODS, as_solutions, fit_interactions
from nemo_reco.reconstruction.vertex.search import VertexSearch
from nemo_reco.reconstruction.vertex.track_score import track_score
from nemo_reco.response.model import ResponseModel, shower_tables, vertex_response


class Findings:
    """What the searches found in a batch. Every method starts from the same."""

    def __init__(
        self,
        batch: BatchContext,
        instrumented: Prism,
        model: ResponseModel,
        settings: ReconstructionSettings,
    ) -> None:
        self.batch, self._model, self._settings = batch, model, settings
        shortlist = search_shortlist(batch, settings.search)
        self.tracks = candidates_of(shortlist)
        self._search = VertexSearch(batch, shower_tables(model), shortlist, settings)
        self.vertices = self._search.in_doubtful_events(instrumented)

    def through_going(self, method: str) -> FittedCandidates:
        return fit_all_candidates(self.batch, self.tracks, method, self._model, self._settings)

    def posterior(self, through_going: FittedCandidates, method: str) -> Posterior:
        parts = [Solutions.through_going(through_going)]
        if method in METHODS:
            parts.append(as_solutions(self._fit(self.vertices.starts, method)))
        return Posterior.of(Solutions.joined(parts))

    def showers(self, method: str) -> Array:
        """One for each event that has any."""
        return self._fit(self._all_showers, method)

    def track_scores(self) -> Array:
        """Of every event. One that no shower comes near is a track."""
        scores, (showers, _, features) = np.ones(len(self.batch.prepared.n_hits)), self.vertices
        scores[showers["event"]] = track_score(vertex_response(self._model).track_score, features)
        return scores

    @cached_property
    def _all_showers(self) -> Array:
        return self._search.showers_of_all(self.vertices.showers)

    def _fit(self, rows: Array, method: str) -> Array:
        return fit_interactions(
            self.batch, shower_tables(self._model), rows, method, self._settings
        )
