"""Events that are read by row, from a file or from memory."""

from typing import Protocol

from nemo_reco._support.arrays import Array
from nemo_reco.tables.events import Events
from nemo_reco.tables.origin import Origin
from nemo_reco.tables.provenance import IN_MEMORY
from nemo_reco.telescope.geometry import Detector


class Source(Protocol):
    detector: Detector
    origin: Origin
    format_name: str

    @property
    def path(self) -> object: ...

    def hit_counts(self) -> Array: ...

    def read(self, start: int, stop: int) -> Events: ...

    def close(self) -> None: ...


class InMemory:
    path = IN_MEMORY
    format_name = "arrays"

    def __init__(self, events: Events) -> None:
        self._events, self.detector, self.origin = events, events.detector, events.origin

    def hit_counts(self) -> Array:
        return self._events.n_hits

    def read(self, start: int, stop: int) -> Events:
        return self._events[start:stop]

    def close(self) -> None:
        pass
