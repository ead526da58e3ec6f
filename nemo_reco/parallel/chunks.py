"""Cutting a range of events into chunks of bounded size."""

from collections.abc import Iterator

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.limits import MAX_EVENTS_PER_FILE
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
    return list(bounded_ranges(hit_counts[:stop], _CHUNK_HITS, start, size))


def bounded_ranges(
    hit_counts: Array, most_hits: int, start: int = 0, most_events: int = MAX_EVENTS_PER_FILE
) -> Iterator[tuple[int, int]]:
    """Consecutive ranges of events. An event with more hits than that is a range by itself."""
    offsets = offsets_of(hit_counts)
    while start < len(hit_counts):
        fitting = int(np.searchsorted(offsets, offsets[start] + most_hits, side="right")) - 1
        stop = min(max(fitting, start + 1), start + most_events)
        yield start, stop
        start = stop
