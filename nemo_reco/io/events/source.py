"""An open file of events, checked and joined to its detector."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.limits import check_hit_counts
from nemo_reco.cherenkov import SEA_WATER, Medium
from nemo_reco.events import Events
from nemo_reco.io.detectors.channel_map import ChannelMap
from nemo_reco.io.events import checks
from nemo_reco.io.events.placement import choose_placement
from nemo_reco.io.events.reader import Reader, blocks
from nemo_reco.io.faults import reading

_SAMPLE_EVENTS = 40
_SAMPLE_HITS = 150_000


class EventSource:
    """Events by row, from `open_events`. One thread at a time may read."""

    def __init__(
        self,
        path: Path,
        reader: Reader,
        given: ChannelMap | None,
        resources: ExitStack,
        medium: Medium = SEA_WATER,
    ) -> None:
        self.path, self.format_name = path, reader.format_name
        self._reader, self._resources = reader, resources
        check_hit_counts(reader.n_hits)
        self._placement = choose_placement(reader, given, path)
        self.detector = self._placement.detector
        raw = reader.read(*_sample_range(reader.n_hits))
        checks.check_time_precision(raw.hits["time"], path)
        # Hits that were left out when the file was written are not this detector's fault.
        sample = self._placement.events(replace(raw, table={}), reader.metadata)
        self._truth_origin = checks.best_origin(sample, reader.truth_origins(self.detector), medium)
        sample = replace(sample, truth=checks.shifted_columns(sample.truth, self._truth_origin))
        is_given = given is not None and self.detector is given.detector
        checks.check_sample(sample, path, medium, detector_is_given=is_given)

    def __len__(self) -> int:
        return len(self._reader.n_hits)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def hit_counts(self) -> Array:
        """The hits of each event in the file, those that `read` leaves out included."""
        return self._reader.n_hits

    def read(self, start: int, stop: int) -> Events:
        """The events of rows ``start:stop``, with their usable hits."""
        start, stop, _ = slice(start, stop).indices(len(self))
        stop = max(start, stop)
        with reading(self.path, f"event rows {start} to {stop - 1}"):
            events = self._placement.events(self._reader.read(start, stop), self._reader.metadata)
        return replace(events, truth=checks.shifted_columns(events.truth, self._truth_origin))

    def close(self) -> None:
        self._resources.close()


def _sample_range(n_hits: Array) -> tuple[int, int]:
    first = int(np.argmax(n_hits > 0)) if len(n_hits) else 0
    _, count = next(blocks(n_hits[first : first + _SAMPLE_EVENTS], _SAMPLE_HITS), (0, 0))
    return first, first + count
