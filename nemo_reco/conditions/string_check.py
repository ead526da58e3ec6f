"""How far the strings disagree with each other, over the tracks of a run.

A shower or a bundle pulls on a string one way in one event, and another way in the next. A wrong
calibration always pulls the same way. So only products of the scores of different tracks count.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.fit.problem import pose_problem
from nemo_reco.reconstruction.offset_evidence import string_posteriors
from nemo_reco.settings.reconstruction import (
    CalibrationError,
    ReconstructionSettings,
    offset_variances,
)

_ROWS = np.dtype([("string", "i8"), ("score", "f8", 3), ("information", "f8", 3)])
_LEEWAY = CalibrationError(string_ns=5.0, module_ns=1.0, lean_m=0.7)
_LEAST_PAIRS = 100  # of tracks on one string, over all strings, to measure a disagreement
_LEAST_TRACKS = 10  # on a string, to measure its offset
_LEAST_STRINGS = 3  # that are so measured
_LEAST_OFFSET_NS = 7.0  # a string stands out if its offset is large enough to matter,
_LEAST_SPREADS = 4.5  # is so many times the others' scatter,
_LEAST_ERRORS = 6.0  # and so many times its own error
_MAD_TO_SIGMA = 1.4826


class Offsets(NamedTuple):
    """Of the strings that enough tracks have met. One of tens of nanoseconds is understated."""

    string: Array
    offset_ns: Array
    error_ns: Array
    stands_out: Array


class Disagreement(NamedTuple):
    """A variance among the strings, and its error."""

    variance: float
    error: float


def string_scores(batch: Batch, tracks: Array, settings: ReconstructionSettings) -> Array:
    """A row for each string of each track."""
    settings = settings.updated({"calibration_error": _LEEWAY, "gsf.branching_hits": 0})
    posteriors = string_posteriors(pose_problem(batch, tracks, settings), settings)
    variance = np.tile(offset_variances(_LEEWAY)[1], (posteriors.block.max(initial=0) + 1, 1))
    rows = np.empty(len(posteriors.block), _ROWS)
    rows["string"], rows["score"] = posteriors.block, posteriors.scores(variance)
    rows["information"] = posteriors.informations(variance)
    return rows


def string_offsets(rows: Array) -> Offsets:
    """From `string_scores`. Their scatter gives the errors, since hits are not independent."""
    ids, string, counts = np.unique(rows["string"], return_inverse=True, return_counts=True)
    score, information = rows["score"][:, 0], rows["information"][:, 0]
    sums = np.array(
        [np.bincount(string, values, len(ids)) for values in (score, information, score**2)]
    )
    is_known = (counts >= _LEAST_TRACKS) & (sums[1] > 0)
    if is_known.sum() < _LEAST_STRINGS:
        return Offsets(*np.zeros((4, 0), int))
    score, information, scatter = sums[:, is_known]
    offset_ns = score / information - np.median(score / information)
    error_ns = np.sqrt(np.median(scatter / information) / information)
    spread_ns = _MAD_TO_SIGMA * np.quantile(abs(offset_ns), 0.5, method="lower")
    limit_ns = np.maximum(
        max(_LEAST_OFFSET_NS, _LEAST_SPREADS * spread_ns), _LEAST_ERRORS * error_ns
    )
    return Offsets(ids[is_known], offset_ns, error_ns, abs(offset_ns) > limit_ns)


def disagreement(rows: Array) -> dict[str, Disagreement]:
    """In time and in lean, from `string_scores`; empty if they are too few."""
    string = np.unique(rows["string"], return_inverse=True)[1]

    def over_pairs(name: str, power: int) -> Array:
        sums = np.zeros(3)
        for k, values in enumerate(rows[name].T ** power):
            sums[k] = np.sum(np.bincount(string, values) ** 2) - values @ values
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
