"""Cutting a range of events into chunks of bounded size."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.tables.events import offsets_of

CHUNK_EVENTS = 500
_CHUNK_HITS = 1_000_000
_FEWEST_CHUNKS, _SMALLEST_CHUNK = 8, 20


def chunk_ranges(
    hit_counts: Array, start: int, stop: int, chunk_events: int | None = None
) -> list[tuple[int, int]]:
    """By default a small input is cut finer, so that all cores get some of it."""
    size = chunk_events or int(
        np.clip((stop - start) // _FEWEST_CHUNKS + 1, _SMALLEST_CHUNK, CHUNK_EVENTS)
    )
    offsets, ranges = offsets_of(hit_counts), []
    while start < stop:
        fitting = int(np.searchsorted(offsets, offsets[start] + _CHUNK_HITS, side="right")) - 1
        end = min(max(fitting, start + 1), start + size, stop)
        ranges.append((start, end))
        start = end
    return ranges
