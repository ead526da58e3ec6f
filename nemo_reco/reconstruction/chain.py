"""The reconstruction of a batch of events: prepare the hits once, and run each hypothesis."""

from collections.abc import Sequence

from nemo_reco._support.stopwatch import Stopwatch
from nemo_reco.detector.geometry import Detector
from nemo_reco.events import Events
from nemo_reco.reconstruction.hits.preparation import prepare
from nemo_reco.reconstruction.hits.prepared import PreparedHits
from nemo_reco.reconstruction.hits.telescope import DetectorIndex
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.hypothesis import TrackHypothesis
from nemo_reco.response.model import ResponseModel
from nemo_reco.results import Results, track_table


class Reconstructor:
    """Reconstructs events of one detector. Threads may share it."""

    def __init__(
        self, detector: Detector, model: ResponseModel, settings: ReconstructionSettings
    ) -> None:
        self.detector, self.model = detector, model
        self.index = DetectorIndex.of(detector, settings.medium)
        self.track = TrackHypothesis(detector, self.index, model, settings)
        self._loaded: set[str] = set()

    def prepare(self, events: Events) -> PreparedHits:
        """All that a hypothesis sees of the events: their hits, and no truth."""
        return prepare(events, self.index, self.model)

    def reconstruct(self, events: Events, methods: Sequence[str], n_checked: int = 0) -> Results:
        """The metadata holds the ``string_scores`` of the first `n_checked` events, if any."""
        if len(events) and not self._loaded.issuperset(methods):
            self.reconstruct(events[:0], methods)  # so that compiling is not counted as fitting
            self._loaded.update(methods)
        stopwatch = Stopwatch()
        with stopwatch.timing("search"):
            prepared = self.prepare(events)
        results = Results({}, {}, {**events.table, "n_hits": events.n_hits}, events.truth)
        for method, table in self.track.reconstruct(
            prepared, methods, stopwatch, n_checked
        ).items():
            results.tracks[method] = track_table(events.event_id, table.columns)
            results.covariance[method] = table.covariance
            if table.string_scores is not None:
                results.metadata["string_scores"] = table.string_scores
            if table.loss_profile:
                n_segments, segments = table.loss_profile
                results.events["n_profile"] = n_segments
                results.loss_profile.update(event_id=events.event_id.repeat(n_segments), **segments)
        for name, columns in events.other_tracks.items():
            results.tracks.setdefault(name, track_table(events.event_id, columns))
        results.seconds.update(stopwatch.seconds)
        return results
