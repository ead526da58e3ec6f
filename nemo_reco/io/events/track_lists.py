"""Files list several tracks for each event, of which one is wanted."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vector_columns, vectors
from nemo_reco.io.events.reader import event_of_row
from nemo_reco.tables.events import DIRECTION, POSITION

TRACK_FIELDS = (*POSITION, *DIRECTION, "time", "energy")


def best_of_each_event(
    counts: Array, tracks: Columns, is_candidate: Array, ranks: list[Array]
) -> Columns:
    """One row an event, NaN where it has no candidate. Of equals, the first listed wins."""
    rows = np.flatnonzero(is_candidate)
    event = event_of_row(counts)[rows]
    order = np.lexsort([*(-rank[rows].astype(np.float64) for rank in reversed(ranks)), event])
    events, first = np.unique(event[order], return_index=True)
    best = {name: np.full(len(counts), np.nan) for name in tracks}
    for name, column in best.items():
        column[events] = tracks[name][rows[order[first]]]
    direction = vectors(best, "dir")
    length = np.linalg.norm(direction, axis=1, keepdims=True)
    return best | vector_columns("dir", direction / np.where(length > 0, length, np.nan))
