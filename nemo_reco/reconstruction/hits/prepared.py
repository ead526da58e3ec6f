"""The hits of a batch of events, as every hypothesis gets them. They hold no truth."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import inline


class Hits(NamedTuple):
    """Ordered by module and time, whatever the input's order. Times count from the event's
    offset and positions from the detector's centre."""

    x: Array
    y: Array
    z: Array
    time: Array
    gap_ns: Array
    """Since the previous hit on the same PMT."""
    charge: Array
    kind: Array
    slot: Array
    """The PMT's row in the `Telescope`."""
    module: Array

    @classmethod
    def empty(cls, size: int) -> "Hits":
        return cls(
            x=np.empty(size),
            y=np.empty(size),
            z=np.empty(size),
            time=np.empty(size),
            gap_ns=np.empty(size, np.float32),
            charge=np.empty(size, np.float32),
            kind=np.empty(size, np.uint8),
            slot=np.empty(size, np.int32),
            module=np.empty(size, np.int32),
        )


class PreparedHits(NamedTuple):
    hits: Hits
    offsets: Array
    """Event i owns the hits ``offsets[i]:offsets[i + 1]``."""
    time_offset: Array
    """What has been subtracted from each event's times."""
    noise_per_ns: Array
    """Each event's background rate on one PMT."""

    @property
    def n_hits(self) -> Array:
        return np.diff(self.offsets)


@inline
def event_hits(prepared: PreparedHits, event: int) -> Hits:
    hits, rows = prepared.hits, slice(prepared.offsets[event], prepared.offsets[event + 1])
    return Hits(
        hits.x[rows],
        hits.y[rows],
        hits.z[rows],
        hits.time[rows],
        hits.gap_ns[rows],
        hits.charge[rows],
        hits.kind[rows],
        hits.slot[rows],
        hits.module[rows],
    )
