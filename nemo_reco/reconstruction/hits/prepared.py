"""The hits of a batch of events, as every search and fit gets them. They hold no truth."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.lanes import LANES
from nemo_reco.kernels.quantities import quantities

FOLLOW_UP_NS = 100.0
"""Hits this soon after another on the same PMT only add to its charge."""


@quantities
class Hit:
    """A table of hits. Positions count from the detector's centre and times from the event's
    offset, so that single precision is enough."""

    X = 0
    Y = 1
    Z = 2
    TIME = 3
    GAP_NS = 4  # since the previous hit on the same PMT
    CHARGE = 5  # with that of its follow-ups
    OWN_CHARGE = 6  # without it
    KIND = 7
    SLOT = 8
    MODULE = 9
    N_QUANTITIES = 10


class PreparedHits(NamedTuple):
    hits: Array
    """Ordered by module and time, whatever the input's order."""
    offsets: Array
    """Event i owns the rows ``offsets[i]:offsets[i + 1]``."""
    time_offset: Array
    """What has been subtracted from each event's times."""
    noise_per_ns: Array
    """Each event's background rate on one PMT."""
    noise_by_kind: Array
    """That rate, raised for the kinds of hit that it makes commoner by piling up."""
    working_pmts: Array
    """By `working_row` and slot: 1, or 0 for a blind PMT, which is neither lit nor dark."""
    working_modules: Array
    """Their sum in each module."""
    working_row: Array
    """For each event. Those without blind PMTs share one, which saves memory."""

    @property
    def n_hits(self) -> Array:
        return np.diff(self.offsets)

    def blinded(self, module_is_blind: Array, first_slots: Array) -> "PreparedHits":
        """The same without some modules, which are given by event and module."""
        event = np.repeat(np.arange(len(self.n_hits)), self.n_hits)
        kept = np.flatnonzero(
            ~module_is_blind[event, self.hits[Hit.MODULE, : len(event)].astype(int)]
        )
        is_blind = module_is_blind.repeat(np.diff(first_slots), axis=1)
        is_blind |= self.working_pmts[self.working_row, : first_slots[-1]] == 0
        pmts, modules = count_working(is_blind, first_slots)
        return self._replace(
            hits=_padded(self.hits[:, kept]),
            offsets=np.searchsorted(kept, self.offsets),
            working_pmts=pmts,
            working_modules=modules,
            working_row=np.arange(len(self.n_hits)),
        )


def count_working(is_blind: Array, first_slots: Array) -> tuple[Array, Array]:
    """By slot, and by module."""
    pmts = _padded(~is_blind)
    return pmts, _padded(np.add.reduceat(pmts, first_slots, axis=1)[:, :-1])


def _padded(values: Array) -> Array:
    return np.ascontiguousarray(np.pad(values, [(0, 0), (0, LANES)]), np.float32)
