"""The inputs of a run, looked at before any work and cut into chunks."""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.conditions.first_events import FirstEvents
from nemo_reco.parallel.chunks import chunk_ranges
from nemo_reco.response.model import ResponseModel
from nemo_reco.run.fitter import Fitter
from nemo_reco.tables.provenance import InputRecord, Place
from nemo_reco.telescope.cherenkov import Medium
from nemo_reco.telescope.likeness import outline_of
from nemo_reco.telescope.water import medium_of


class Rows(NamedTuple):
    """Which events are fitted. They are counted through all inputs."""

    first: int = 0
    most: int | None = None
    per_chunk: int | None = None


class Input(NamedTuple):
    number: int
    """Its place among all that were given."""
    content: str
    """Changes with any edit of a file."""
    record: InputRecord
    model: ResponseModel
    medium: Medium
    first_events: FirstEvents
    chunks: list[tuple[int, int]]
    """One that is empty, if none of its events is wanted."""


class Plan:
    def __init__(self, fitter: Fitter, rows: Rows, may_skip: bool = False) -> None:
        self._fitter, self._rows, self._may_skip = fitter, rows, may_skip
        self.inputs: dict[int, Input] = {}
        self.skipped: dict[int, InputError] = {}

    def add(self, index: int, content: str = "", **of_file: str | None) -> None:
        """`of_file` has the fields of an `InputRecord` that only a file has."""
        (source, model, *_), settings = self._fitter.opened(index), self._fitter.settings
        detector, counts, first = source.detector, source.hit_counts(), FirstEvents()
        if settings.self_check:
            with suppress(InputError):  # the run will meet the damage in its turn
                first = FirstEvents.of(source)
        record = InputRecord(
            path=str(source.path),
            n_events=len(counts),
            detector=outline_of(detector, source.origin.simulation is not None),
            metadata=source.origin,
            n_silent_pmts=len(first.silent_pmts),
            silent_modules=list(first.silent_modules),
        ).changed(**of_file)
        if site := settings.site.site(detector.site):
            record = record.changed(
                site=Place.of(dict(zip(Place.model_fields, site, strict=False)))
            )
        medium = settings.medium.laid_over(medium_of(detector.water))
        first = first.after([earlier.first_events for earlier in self.inputs.values()])
        start, stop = self._wanted(len(counts))
        chunks = chunk_ranges(counts, start, stop, self._rows.per_chunk) or [(start, start)]
        self.inputs[index] = Input(index, content, record, model, medium, first, chunks)

    def skip(self, faults: dict[int, InputError]) -> None:
        """Drop inputs that cannot be read, if that is allowed and others remain."""
        new = [fault for index, fault in faults.items() if index not in self.skipped]
        self.skipped |= faults
        self.inputs = {
            index: source for index, source in self.inputs.items() if index not in faults
        }
        if self._may_skip and self.inputs:
            for fault in new:
                warnings.warn(f"skipping {fault}", InputWarning, stacklevel=2)
        elif len(new) == 1:
            raise new[0]
        elif new:
            cause = "\n  ".join([f"{len(new)} inputs cannot be read:", *map(str, new)])
            raise InputError(f"{cause}\nMend or drop them, or add --skip-bad-files.")

    def _wanted(self, n_events: int) -> tuple[int, int]:
        """The range of rows in the next input."""
        first, most, _ = self._rows
        before = sum(earlier.record.n_events for earlier in self.inputs.values())
        ends = np.array([first, np.inf if most is None else first + most])
        start, stop = np.clip(ends - before, 0, n_events)
        return int(start), int(stop)
