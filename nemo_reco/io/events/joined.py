"""Several files of one kind, read as one."""

from contextlib import ExitStack
from functools import reduce
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.io.events.hit_times import likely_states
from nemo_reco.io.events.reader import RawEvents, Reader, sample_range
from nemo_reco.io.faults import reading
from nemo_reco.settings.simulation import Miscalibration
from nemo_reco.tables.events import concatenate_columns, offsets_of
from nemo_reco.tables.origin import Origin
from nemo_reco.telescope.geometry import Detector


class JoinedReader(Reader):
    def __init__(self, path: Path, parts: dict[Path, Reader]) -> None:
        super().__init__(path, ExitStack(), None)
        jobs = [part.origin.changed(file=file.name) for file, part in parts.items()]
        self._job_index = {file: number for number, file in enumerate(parts)}
        self._parts = parts = {k: part for k, part in parts.items() if len(part.n_hits)} or parts
        first_path, self._first = next(iter(parts.items()))
        for other_path, other in parts.items():
            if _traits(other) != _traits(self._first):
                cause = f"its format, columns or detector differ from those of {first_path.name}"
                raise InputError(cause, "Read the files one by one.", other_path)
        self.format_name = f"{self._first.format_name}, in {len(parts)} files"
        self.detector, self.sensor = self._first.detector, self._first.sensor
        self.medium = self._first.medium
        self.has_own_record = self._first.has_own_record
        self.n_hits = np.concatenate([part.n_hits for part in parts.values()])
        self._starts = offsets_of(np.array([len(part.n_hits) for part in parts.values()]))
        self.notes = list(dict.fromkeys(note for part in parts.values() for note in part.notes))
        self.origin = reduce(_in_common, (part.origin for part in parts.values()))
        is_told = all(job.generation and not job.jobs for job in jobs)
        are_alike = len({job.generation for job in jobs}) == 1
        if is_told and (not are_alike or any(job.generated or job.selections for job in jobs)):
            self.origin = self.origin.changed(jobs=jobs, whole_size=len(self.n_hits))
        simulation = self.origin.simulation
        if simulation and simulation.miscalibration != Miscalibration():
            self.detector_truth = self._first.detector_truth

    def read(self, start: int, stop: int) -> RawEvents:
        pieces = []
        for (path, part), first in zip(self._parts.items(), self._starts, strict=False):
            low, high = np.clip([start - first, stop - first], 0, len(part.n_hits)).tolist()
            if high > low:
                with reading(path):
                    pieces.append(part.read(low, high))
        pieces = pieces or [self._first.read(0, 0)]
        tables = concatenate_columns([vars(piece) for piece in pieces])
        if self.origin.jobs and "job_index" not in tables["table"]:
            numbers = np.array([self._job_index[file] for file in self._parts])
            tables["table"]["job_index"] = numbers.repeat(np.diff(self._starts.clip(start, stop)))
        return RawEvents(**tables)

    def expect_modules(self, module_ids: Array) -> None:
        for part in self._parts.values():
            part.expect_modules(module_ids)

    def truth_origins(self, detector: Detector) -> list[Array]:
        return self._first.truth_origins(detector)


def _in_common(first: Origin, second: Origin) -> Origin:
    """Simulations that differ only in their seed share all the rest of their record."""
    if first == second:
        return first
    ours, theirs = (
        origin.changed(simulation=origin.simulation.changed(seed=None)).as_json()
        if origin.simulation
        else origin.as_json()
        for origin in (first, second)
    )
    return Origin.of({key: value for key, value in ours.items() if theirs.get(key) == value})


def _traits(reader: Reader) -> list[object]:
    empty, detector = reader.read(0, 0), reader.detector
    return [
        [sorted(table) for table in (empty.hits, empty.table, empty.truth, empty.losses)],
        [sorted(empty.other_tracks), sorted(empty.other_showers)],
        likely_states(reader.read_hits(*sample_range(reader.n_hits))),
        None
        if detector is None
        else [
            column.tobytes() for column in (detector.pmt_id, detector.position, detector.enabled)
        ],
        None if detector is None else [detector.module, detector.water],
    ]
