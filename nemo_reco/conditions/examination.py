"""Fit the first events of a run, and learn from them what the run should know."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.conditions.clocks import delays_of, far_strings
from nemo_reco.conditions.model_check import model_figures, track_scores
from nemo_reco.conditions.string_check import (
    disagreement,
    string_offsets,
    string_scores,
)
from nemo_reco.conditions.string_halves import Pairs, fit_halves, resolution_figures
from nemo_reco.parallel.workers import on_threads
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.reconstruction.hypothesis import rows_where
from nemo_reco.reconstruction.offset_evidence import sound_tracks
from nemo_reco.settings.reconstruction import CalibrationError
from nemo_reco.tables.events import Events
from nemo_reco.tables.health import Examined, ModelFigures, ResolutionFigures

_ENOUGH_PAIRS = 200
"""Of halves, for the resolution."""
_ENOUGH_TRACKS = 400
"""For the test of the model."""
_FEW_STRINGS = 12
"""Fewer cannot be halved, and all follow one that is mistimed."""
_MAY_START = 3.0
"""A track whose Λ gains so much from a start among the PMTs is not known to enter."""
_CHARGES_PER_BATCH = 1000
"""About so many are sampled for their quartile."""


class _Fitted(NamedTuple):
    chain: Reconstructor
    batch: Batch
    candidates: Array
    tracks: Array
    """The sound ones."""
    angular_error: Array
    """Of the selected ones."""
    delays: Array
    scores: Array
    """These two name the strings by their ids."""
    charges: Array


class Examination:
    """It holds the events' prepared hits. Their order and their batches decide the result."""

    def __init__(self, batches: Iterable[tuple[Events, Reconstructor]], jobs: int | None) -> None:
        self._parts = list(on_threads(_fitted, batches, jobs))
        self.candidates = [part.candidates for part in self._parts]
        """What the search found in each batch."""
        scores = np.concatenate([part.scores for part in self._parts])
        self._offsets, self.disagreement = string_offsets(scores), disagreement(scores)

    def record(self, mistimed_ns: dict[int, float], measured: CalibrationError | None) -> Examined:
        """With what earlier examinations found, which this one has allowed for."""
        offsets = self._offsets
        return Examined(
            n_events=sum(map(len, self.candidates)),
            mistimed_strings=[*mistimed_ns],
            mistimed_ns=[*mistimed_ns.values()],
            string_id=offsets.string.tolist(),
            offset_ns=offsets.offset_ns.round(2).tolist(),
            offset_error_ns=offsets.error_ns.round(2).tolist(),
            disagreement={key: tuple(found) for key, found in self.disagreement.items()},
            measured_errors=measured,
            model=self._model_figures(),
            resolution=self._resolution_figures(),
        )

    def mistimed_strings(self) -> dict[int, float]:
        """By id, how late. Among few strings one that is off drags the others along, so only the
        worst is named."""
        near = self._offsets
        rows = np.flatnonzero(near.stands_out)
        found = dict(
            zip(near.string[rows].tolist(), near.offset_ns[rows].round(1).tolist(), strict=True)
        )
        found |= far_strings(np.concatenate([part.delays for part in self._parts]))
        most = 1 if len(near.string) < _FEW_STRINGS else len(found)
        return dict(sorted(found.items(), key=lambda item: -abs(item[1]))[:most])

    def _model_figures(self) -> ModelFigures:
        """Of the muons that enter: one that starts inside may have light from its vertex. Where
        most start, so do the others, and there is no verdict."""
        may_start = np.concatenate(
            [part.tracks["start_gain"] >= _MAY_START for part in self._parts]
        )
        is_judged = 2 * may_start.sum() < len(may_start)

        def of_part(part: _Fitted) -> Array:
            return track_scores(
                part.batch,
                rows_where(part.tracks, is_judged & (part.tracks["start_gain"] < _MAY_START)),
            )

        scores = self._until(of_part, len, _ENOUGH_TRACKS)
        charges = np.concatenate([part.charges for part in self._parts])
        chain = self._parts[0].chain
        errors = chain.settings.calibration_error
        return model_figures(np.concatenate(scores), charges, chain.model, errors)

    def _resolution_figures(self) -> ResolutionFigures | None:
        """Half of a few strings points so poorly that it stays at the start, which both share."""
        n_strings = len(np.unique(self._parts[0].batch.detector.module_string))
        halves = "floors" if n_strings < _FEW_STRINGS else "strings"

        def of_part(part: _Fitted) -> Pairs:
            model, settings = part.chain.model, part.chain.settings
            return fit_halves(part.batch, part.tracks, "gsf", model, settings, halves == "floors")

        pairs = Pairs.joined(self._until(of_part, lambda pairs: len(pairs.angle), _ENOUGH_PAIRS))
        errors = np.concatenate([part.angular_error for part in self._parts])
        return resolution_figures(pairs, halves, errors, self._parts[0].chain.model)

    def _until(
        self, work: Callable[[_Fitted], Any], size: Callable[[Any], int], enough: int
    ) -> list[Any]:
        found = []
        for part in self._parts:
            found.append(work(part))
            if sum(map(size, found)) >= enough:
                break
        return found


def _fitted(task: tuple[Events, Reconstructor]) -> _Fitted:
    events, chain = task
    batch = chain.prepare(events)
    found = Findings(batch, chain.model, chain.settings)
    posterior = found.posterior("gsf")
    tracks, columns = sound_tracks(posterior), chain.columns_of(found, posterior, "gsf")
    delays, scores = delays_of(batch, tracks), string_scores(batch, tracks, chain.settings)
    for rows in (delays, scores):
        rows["string"] = np.unique(chain.detector.string_id)[rows["string"]]
    errors = columns["angular_error"][columns["selected"]]
    charges = events.charge[:: 1 + len(events.charge) // _CHARGES_PER_BATCH]
    return _Fitted(chain, batch, found.candidates, tracks, errors, delays, scores, charges)
