"""The hits of a batch of events, as every search and fit gets them. They hold no truth."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import inline

FOLLOW_UP_NS = 100.0
"""Hits this soon after another on the same PMT only add to its charge."""


class Hits(NamedTuple):
    """Ordered by module and time, whatever the input's order. Times count from the event's
    offset and positions from the detector's centre, so that single precision is enough."""

    x: Array
    y: Array
    z: Array
    time: Array
    gap_ns: Array
    """Since the previous hit on the same PMT."""
    charge: Array
    """With that of its follow-ups."""
    own_charge: Array
    kind: Array
    slot: Array
    """The PMT's row in the `Telescope`."""
    module: Array

    @classmethod
    def empty(cls, size: int) -> "Hits":
        return cls(
            x=np.empty(size, np.float32),
            y=np.empty(size, np.float32),
            z=np.empty(size, np.float32),
            time=np.empty(size, np.float32),
            gap_ns=np.empty(size, np.float32),
            charge=np.empty(size, np.float32),
            own_charge=np.empty(size, np.float32),
            kind=np.empty(size, np.uint8),
            slot=np.empty(size, np.uint32),
            module=np.empty(size, np.uint32),
        )


class PreparedHits(NamedTuple):
    hits: Hits
    offsets: Array
    """Event i owns the hits ``offsets[i]:offsets[i + 1]``."""
    time_offset: Array
    """What has been subtracted from each event's times."""
    noise_per_ns: Array
    """Each event's background rate on one PMT."""
    noise_by_kind: Array
    """That rate, raised for the kinds of hit that it makes commoner by piling up."""
    is_blind: Array
    """By `blind_row` and slot: PMTs that are vetoed or in a burst, and so neither lit nor dark."""
    blind_row: Array
    """For each event. Those without blind PMTs share the last row, which saves memory."""

    @property
    def n_hits(self) -> Array:
        return np.diff(self.offsets)

    def blinded(self, module_is_blind: Array, module_of_slot: Array) -> "PreparedHits":
        """The same without some modules, which are given by event and module."""
        event = np.repeat(np.arange(len(self.n_hits)), self.n_hits)
        kept = np.flatnonzero(~module_is_blind[event, self.hits.module[: len(event)]])
        return self._replace(
            hits=Hits(*(column[kept] for column in self.hits)),
            offsets=np.searchsorted(kept, self.offsets),
            is_blind=self.is_blind[self.blind_row] | module_is_blind.take(module_of_slot, axis=1),
            blind_row=np.arange(len(self.n_hits)),
        )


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
        hits.own_charge[rows],
        hits.kind[rows],
        hits.slot[rows],
        hits.module[rows],
    )
