"""Tables of hypotheses, held against their events."""

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, lean_kernel
from nemo_reco.kernels.lanes import (
    LANES,
    block,
    in_all_lanes,
    maximum,
    minimum,
    new_table,
    total,
    where,
)
from nemo_reco.kernels.numerics import is_number, list_marked, quick_log
from nemo_reco.kernels.references import by_reference
from nemo_reco.kernels.vectors import dot, vector_at
from nemo_reco.reconstruction.context import Batch, event_of
from nemo_reco.reconstruction.evidence.light_profile import (
    LightProfile,
    level_counts,
    measure_profile,
)
from nemo_reco.reconstruction.evidence.log_ratio import END_MARGIN_M, assess
from nemo_reco.reconstruction.evidence.survey import POOLED_BELOW_PE, SeenByHit, Survey
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.hypothesis import track_of
from nemo_reco.reconstruction.sources import FAINTEST_PE, view
from nemo_reco.response.classes import WINDOW_NS
from nemo_reco.response.tables import LINE, POINT
from nemo_reco.tables.columns import RESIDUAL_EDGES_NS, RESIDUAL_REACH_M

_LAST_LEEWAY_FACTOR = 1.5  # the `leeway` of `assess` for a result
_RAREST_TAIL = 0.002  # a smaller tail probability adds no more surprise
_LEAST_TELLING_PROBABILITY = 0.5  # of being the line's, for a hit to count towards the surprise
_EARLIEST_NS = int(RESIDUAL_EDGES_NS[0])
_BIN_OF_NS = np.repeat(np.arange(len(RESIDUAL_EDGES_NS) - 1), np.diff(RESIDUAL_EDGES_NS))


def assess_all(batch: Batch, table: Array) -> LightProfile:
    """In place; a track that is not finite gets a Λ of −∞."""
    profile = LightProfile.blank(len(table))
    _assess_all(batch, table, Survey.sized_for(batch), level_counts(), profile)
    return profile


@lean_kernel
def _assess_all(
    batch: Batch, table: Array, survey: Survey, counts: Array, profile: LightProfile
) -> None:
    batch, survey = by_reference(batch), by_reference(survey)
    for row in range(len(table)):
        hypothesis, event = table[row], event_of(batch, table[row].event)
        position, direction, time = track_of(hypothesis)
        hypothesis.log_ratio = -np.inf
        if is_number(dot(position, direction) + time):
            assess(event, hypothesis, FAINTEST_PE, POOLED_BELOW_PE, _LAST_LEEWAY_FACTOR, survey)
            if hypothesis.brightness > 0.0:
                _measure_surprise(hypothesis, survey)
                measure_profile(hypothesis, event.noise_per_ns, survey, counts, profile, row)


@compiled
def _measure_surprise(track: Record, survey: Survey) -> None:
    """How far out in their mixtures' tails the line's hits lie. Each counts by its probability of
    being the line's before its time is looked at, so that a wrong track cannot disown it."""
    line, point = survey.seen[LINE], survey.seen[POINT]
    weights, surprises = in_all_lanes(1e-9), in_all_lanes(0.0)
    for first in range(0, survey.sizes.hits, LANES):
        rows = block(first)
        weight = line[SeenByHit.SIGNAL_NS, rows] / (line[SeenByHit.SIGNAL_NS, rows] + WINDOW_NS)
        weight = where(weight > _LEAST_TELLING_PROBABILITY, weight, 0.0)
        if track.shower_gev > 0.0:
            weight *= 1.0 - point[SeenByHit.PROBABILITY, rows]
        tail = 2.0 * minimum(line[SeenByHit.LATER, rows], 1.0 - line[SeenByHit.LATER, rows])
        weights += weight
        surprises -= weight * quick_log(maximum(tail, _RAREST_TAIL))
    track.n_telling_hits, track.surprise = total(weights), total(surprises) / total(weights)


def residual_counts(batch: Batch, best: Array) -> Array:
    """Each event's histogram of residuals to its track, by which a user judges the timing."""
    counts = np.zeros((len(batch.prepared.n_hits), len(RESIDUAL_EDGES_NS) - 1), np.int64)
    _count_residuals(batch, best, new_table(3, batch.most_hits + LANES), counts)
    return counts.clip(max=np.iinfo(np.uint16).max).astype(np.uint16)


@lean_kernel
def _count_residuals(batch: Batch, best: Array, space: Array, counts: Array) -> None:
    since_earliest_ns, marks, listed = space[0], space[1], space[2]
    for track in best:
        hits = event_of(batch, track.event).hits
        for first in range(0, hits.shape[1], LANES):
            rows = block(first)
            seen = view(LINE, track_of(track), vector_at(hits, Hit.X, rows), batch.detector.optics)
            late = since_earliest_ns[rows] = hits[Hit.TIME, rows] - seen.arrival_ns - _EARLIEST_NS
            is_first = (late >= 0.0) & (late < hits[Hit.GAP_NS, rows]) & (late < len(_BIN_OF_NS))
            marks[rows] = is_first & (seen.distance_m < RESIDUAL_REACH_M)
        for index in range(list_marked(marks, hits.shape[1], listed)):
            counts[track.event, _BIN_OF_NS[int(since_earliest_ns[int(listed[index])])]] += 1


def is_lit_stretch(track: Record, emission_m: Array) -> Array:
    first_m, last_m = track.first_lit_m - END_MARGIN_M, track.last_lit_m + END_MARGIN_M
    return np.asarray((emission_m >= first_m) & (emission_m <= last_m))
