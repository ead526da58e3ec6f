"""How far the strings disagree with each other, over the tracks of a run.

A shower or a bundle pulls on a string one way in one event, and another way in the next. A wrong
calibration always pulls the same way. So only products of the scores of different tracks count.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.settings import CalibrationError, ReconstructionSettings
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.fitters.offsets import OffsetPrior
from nemo_reco.reconstruction.track.offset_evidence import offset_posteriors
from nemo_reco.reconstruction.track.problem import pose_problem

_CHECKED_EVENTS, _FEWEST_CHECKED_EVENTS = 2000, 30
_ROWS = np.dtype([("string", "i8"), ("score", "f8", 3), ("information", "f8", 3)])
_LEEWAY = CalibrationError(string_ns=3.0, module_ns=1.0, lean_m=0.7)
_LEAST_PAIRS = 100


class Disagreement(NamedTuple):
    """A variance among the strings, and its error."""

    variance: float
    error: float


def events_to_check(n_events: int) -> int:
    """The first so many of a run."""
    return _CHECKED_EVENTS if n_events >= _FEWEST_CHECKED_EVENTS else 0


def string_scores(
    batch: BatchContext,
    tracks: TrackCandidates,
    settings: ReconstructionSettings,
) -> Array:
    """A row for each string of each track."""
    prior = OffsetPrior.of(batch.telescope, _LEEWAY)
    found, _ = offset_posteriors(
        pose_problem(batch, tracks, replace(settings, calibration_error=_LEEWAY)), prior
    )
    rows = np.empty(len(found.block), _ROWS)
    rows["string"], rows["score"] = found.block, found.scores(prior.string_variance)
    rows["information"] = found.informations(prior.string_variance)
    return rows


def disagreement(inputs: list[Array]) -> dict[str, Disagreement]:
    """In time and in lean, from the `string_scores` of each input; empty if they are too few."""

    def over_pairs(name: str, power: int) -> Array:
        sums = np.zeros(3)
        for rows in inputs:
            for k, values in enumerate(rows[name].T ** power):
                sums[k] += np.sum(np.bincount(rows["string"], values) ** 2) - values @ values
        return sums

    products, weights = over_pairs("score", 1), over_pairs("information", 1)
    if over_pairs("score", 0)[0] < _LEAST_PAIRS or weights.min() <= 0:
        return {}
    noise = 2 * over_pairs("score", 2)
    return {
        name: Disagreement(
            float(products[kinds].sum() / weights[kinds].sum()),
            float(np.sqrt(noise[kinds].sum()) / weights[kinds].sum()),
        )
        for name, kinds in [("string_ns", [0]), ("lean_m", [1, 2])]
    }
