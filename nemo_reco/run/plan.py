"""The inputs of a run, looked at before any work, and the stretches that they make."""

import warnings
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.conditions.calibration_errors import assumed_errors
from nemo_reco.conditions.stretch import Member, Stretch, stretches_of
from nemo_reco.io.folders import distinct_names
from nemo_reco.parallel.chunks import chunk_ranges
from nemo_reco.response.model import ResponseModel
from nemo_reco.run.fitter import Fitter
from nemo_reco.tables.provenance import InputRecord, Place
from nemo_reco.telescope.cherenkov import Medium
from nemo_reco.telescope.layout import Layout
from nemo_reco.telescope.likeness import outline_of
from nemo_reco.telescope.water import medium_of


class Rows(NamedTuple):
    """Which events are fitted. They are counted through all inputs."""

    first: int = 0
    most: int | None = None
    per_chunk: int | None = None


class Input(NamedTuple):
    content: str
    """Changes with any edit of a file."""
    record: InputRecord
    model: ResponseModel
    medium: Medium
    wanted: range
    """Its rows that are to be fitted."""
    hit_counts: Array
    member: Member | None
    """None if nothing is to be measured."""


class Plan:
    def __init__(self, fitter: Fitter, rows: Rows, may_skip: bool = False) -> None:
        self._fitter, self._rows, self._may_skip = fitter, rows, may_skip
        self.inputs: dict[int, Input] = {}
        """By their places among all that were given."""
        self.skipped: dict[int, InputError] = {}
        self._layout: Layout | None = None

    def add(self, index: int, content: str = "", **of_file: str | None) -> None:
        """`of_file` has the fields of an `InputRecord` that only a file has."""
        (source, model, *_), settings = self._fitter.opened(index), self._fitter.settings
        detector, counts, member = source.detector, source.hit_counts(), None
        errors = assumed_errors(settings, source.origin)
        record = InputRecord(
            path=str(source.path),
            n_events=len(counts),
            detector=outline_of(detector, source.origin.simulation is not None),
            metadata=source.origin,
            calibration_error=errors,
        ).changed(**of_file)
        if site := settings.site.site(detector.site):
            record = record.changed(
                site=Place.of(dict(zip(Place.model_fields, site, strict=False)))
            )
        if settings.self_check and len(detector):
            member = Member.of(index, source, content, (model, errors))
            if self._layout and self._layout.is_same(member.layout):  # thousands may share one
                member = member._replace(layout=self._layout)
            self._layout = member.layout
        medium = settings.medium.laid_over(medium_of(detector.water))
        self.inputs[index] = Input(
            content, record, model, medium, self._wanted(len(counts)), counts, member
        )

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

    def stretches(self) -> list[Stretch]:
        """Those that have events which are to be fitted."""
        inputs = self.inputs.values()
        members = [
            source.member._replace(name=source.member.name and name)
            for source, name in zip(
                inputs, distinct_names(s.record.path for s in inputs), strict=True
            )
            if source.member
        ]
        return [
            stretch
            for stretch in stretches_of(members)
            if any(
                self.chunks(part.input_index, range(part.start, part.stop))
                for part in stretch.parts
            )
        ]

    def chunks(self, index: int, rows: range) -> list[tuple[int, int]]:
        """Of those of these rows that are to be fitted."""
        if not (source := self.inputs.get(index)):
            return []
        start, stop = max(rows.start, source.wanted.start), min(rows.stop, source.wanted.stop)
        return (
            chunk_ranges(source.hit_counts, start, stop, self._rows.per_chunk)
            if start < stop
            else []
        )

    def _wanted(self, n_events: int) -> range:
        """Of the next input."""
        first, most, _ = self._rows
        before = sum(earlier.record.n_events for earlier in self.inputs.values())
        ends = np.array([first, np.inf if most is None else first + most])
        return range(*np.clip(ends - before, 0, n_events).astype(int))
