"""Find events that are counted twice, by their content: files are copied, and seeds forgotten."""

import warnings

import numpy as np

from nemo_reco._support.arrays import Array, Columns, row_hashes
from nemo_reco._support.errors import InputWarning
from nemo_reco.tables.events import Events


class Repeats:
    """Costs 16 bytes an event."""

    def __init__(self) -> None:
        self._by_truth, self._by_hits = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]

    def add(self, event_id: Array, truth: Columns | Array | None, of_hits: list[Array]) -> None:
        """`of_hits` are numbers that follow from an event's hits alone; NaN without any."""
        self._by_hits.append(_keys(of_hits))
        if truth is not None and len(truth):
            # With the id, since one muon may trigger twice.
            self._by_truth.append(_keys([event_id, truth["dir_x"], truth["pos_x"]]))

    def add_events(self, events: Events) -> None:
        event = np.repeat(np.arange(len(events)), events.n_hits)
        sums = [np.bincount(event, column, len(events)) for column in (events.time, events.pmt)]
        self.add(
            events.event_id,
            events.truth,
            [np.where(events.n_hits, total, np.nan) for total in sums],
        )

    def count(self) -> int:
        joined = (np.concatenate(keys) for keys in (self._by_truth, self._by_hits))
        return max(len(keys) - len(np.unique(keys)) for keys in joined)

    def warn(self) -> str:
        """Return the warning too; empty if there is none."""
        if not (count := self.count()):
            return ""
        message = (
            f"{count:,} events are there twice, which makes statistical errors too small. Is an "
            "input named twice, or were two simulations made with the same --seed?"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return message


def _keys(columns: list[Array]) -> Array:
    return np.asarray(row_hashes(columns)[np.isfinite(columns).all(axis=0)])
