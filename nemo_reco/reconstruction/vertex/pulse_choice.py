"""The few pulses that a rough start is made from."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import rank_largest
from nemo_reco.reconstruction.hits.pulses import (
    STRENGTH,
    SURE_STRENGTH,
    Pulses,
    copy_pulse,
    find_pulses,
    pulse_table,
)
from nemo_reco.reconstruction.track.context import BatchContext, EventContext
from nemo_reco.reconstruction.track.search.anchors import (
    STRONGEST_KEPT,
)


class PulseBuffers(NamedTuple):
    all_pulses: Array
    kept: Array
    values: Array
    """Of each pulse, to choose by; −∞ rules it out."""
    ranking: Array

    @classmethod
    def sized_for(cls, batch: BatchContext) -> "PulseBuffers":
        most, kept = len(batch.road.hits), STRONGEST_KEPT
        values, ranking = np.empty(most, np.float32), np.empty(kept, np.int64)
        return cls(pulse_table(most), pulse_table(kept), values, ranking)


@inline
def pulses_of(event: EventContext, buffers: PulseBuffers) -> Pulses:
    return find_pulses(event.hits, event.telescope.facing, buffers.all_pulses)


@compiled
def best_pulses(pulses: Pulses, buffers: PulseBuffers) -> Pulses:
    count = rank_largest(buffers.values[: pulses.size], buffers.ranking)
    for rank in range(count):
        copy_pulse(pulses.table, buffers.ranking[rank], buffers.kept, rank)
    return Pulses(buffers.kept, count)


@inline
def weight_of(pulses: Pulses, pulse: int) -> float:
    return 1.0 + min(float(pulses.table[STRENGTH, pulse]), SURE_STRENGTH)
