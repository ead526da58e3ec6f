"""The search of a batch of events. Each stage acts only while its event is in doubt."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import lean_kernel
from nemo_reco.reconstruction.hits.pulses import find_pulses, pulse_table
from nemo_reco.reconstruction.settings import Search
from nemo_reco.reconstruction.track.brightness import MOST_NARROWING, NARROWED_FROM
from nemo_reco.reconstruction.track.candidates import MAX_CANDIDATES, MIN_HITS, TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext, event_context
from nemo_reco.reconstruction.track.road import RoadBuffers
from nemo_reco.reconstruction.track.search.anchors import STRONGEST_KEPT, useful_pulses
from nemo_reco.reconstruction.track.search.shortlist import clear, shortlist
from nemo_reco.reconstruction.track.search.stages import (
    Effort,
    EventSearch,
    StageBuffers,
    try_anchors,
    try_farther_out,
    try_linear_prefit,
    try_shakes,
)
from nemo_reco.tracks import Tracks

_RIVAL_MARGIN, _RIVAL_SHARE = 8.0, 0.01
"""A candidate is kept if its log-ratio is within this margin, plus this share, of the best's."""


class PulseBuffers(NamedTuple):
    all_pulses: Array
    strongest: Array
    ranking: Array

    @classmethod
    def sized_for(cls, road: RoadBuffers) -> "PulseBuffers":
        ranking = np.empty(STRONGEST_KEPT, np.int64)
        return cls(pulse_table(len(road.hits)), pulse_table(STRONGEST_KEPT), ranking)


def search(batch: BatchContext, settings: Search) -> TrackCandidates:
    return candidates_of(search_shortlist(batch, settings))


def search_shortlist(batch: BatchContext, settings: Search) -> Array:
    """The tracks worth fitting, event after event: the best, and its close rivals."""
    effort, found = Effort.of(settings), shortlist((len(batch.prepared.n_hits), MAX_CANDIDATES))
    buffers = StageBuffers.sized_for(batch.road, effort)
    _search_all(batch, effort, PulseBuffers.sized_for(batch.road), buffers, found)

    log_ratio = np.where(found["n_hits"] >= MIN_HITS, found["log_ratio"], -np.inf)
    best = log_ratio.max(axis=1, keepdims=True)
    event, column = np.nonzero(log_ratio > best - _RIVAL_MARGIN - _RIVAL_SHARE * abs(best))
    kept = found[event, column]
    kept["event"] = event
    return kept


def candidates_of(kept: Array) -> TrackCandidates:
    event, brightness, is_bundle = (kept[k].copy() for k in ("event", "brightness", "is_bundle"))
    return TrackCandidates(event, Tracks.of(kept), brightness, is_bundle)


@lean_kernel
def _search_all(
    batch: BatchContext, effort: Effort, tables: PulseBuffers, buffers: StageBuffers, found: Array
) -> None:
    for index in range(len(found)):
        event, candidates = event_context(batch, index), found[index]
        clear(candidates)
        pulses = find_pulses(event.hits, batch.telescope.facing, tables.all_pulses)
        pulses, brightness = useful_pulses(pulses, tables.strongest, tables.ranking)
        narrowing = min(max(brightness / NARROWED_FROM, 1.0), MOST_NARROWING)
        one_search = EventSearch(event, pulses, effort, buffers, candidates, narrowing)
        try_linear_prefit(one_search, brightness)
        try_anchors(one_search, brightness)
        try_farther_out(one_search)
        try_shakes(one_search)
