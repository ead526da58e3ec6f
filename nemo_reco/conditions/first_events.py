"""The first events of an input, by which it is judged however the work is then shared out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nemo_reco.conditions.occupancy import silent_pmts
from nemo_reco.tables.events import Events, offsets_of
from nemo_reco.tables.sources import Source
from nemo_reco.telescope.geometry import Detector

_MOST_EVENTS = 700
_MOST_HITS = 8_000_000
_BATCH_EVENTS = 100
_BATCH_PMTS = 8_000_000
"""A batch has tables of its events times the PMTs, so that of a large detector is smaller."""


class FirstEvents(NamedTuple):
    batches: Sequence[Events] = ()
    silent_pmts: tuple[int, ...] = ()
    """By row. A detector that is known only from its hits has none."""
    silent_modules: tuple[int, ...] = ()
    """By id."""

    @classmethod
    def of(cls, source: Source) -> "FirstEvents":
        detector, hits_so_far = source.detector, offsets_of(source.hit_counts()[:_MOST_EVENTS])[1:]
        count = int(np.searchsorted(hits_so_far, _MOST_HITS, "right"))
        size = int(np.clip(_BATCH_PMTS // max(len(detector), 1), 1, _BATCH_EVENTS))
        batches = [source.read(start, min(start + size, count)) for start in range(0, count, size)]
        if not (batches and detector.is_complete):
            return cls(batches)
        is_silent, ids = silent_pmts(detector, batches), detector.module_id
        modules = np.setdiff1d(ids[is_silent], ids[detector.enabled & ~is_silent])
        return cls(batches, tuple(np.flatnonzero(is_silent).tolist()), tuple(modules.tolist()))

    def after(self, earlier: Sequence["FirstEvents"]) -> "FirstEvents":
        """With only those batches that a run examines beside the `earlier` inputs'."""
        examined = [batch for first in earlier for batch in first.batches]
        is_full = sum(len(batch.time) for batch in examined) > _MOST_HITS / 2
        room, kept = 0 if is_full else _MOST_EVENTS - sum(map(len, examined)), []
        for batch in self.batches:
            if room > 0:
                kept.append(batch if len(batch) <= room else batch[:room])
            room -= len(batch)
        return self._replace(batches=kept)


def masked(detector: Detector, pmts: Sequence[int], string_ids: Sequence[int] = ()) -> Detector:
    """With those PMTs and strings disabled, so that they count as blind and not as dark."""
    if not (pmts or string_ids):
        return detector
    enabled = detector.enabled & ~np.isin(detector.string_id, string_ids)
    enabled[list(pmts)] = False
    return replace(detector, enabled=enabled)


def working_part(source: Source) -> Detector:
    return masked(source.detector, FirstEvents.of(source).silent_pmts)
