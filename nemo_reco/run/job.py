"""What a run is to do, and the worker that does one chunk of it."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Lock
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.conditions.calibration_errors import with_errors
from nemo_reco.conditions.model_choice import model_for
from nemo_reco.conditions.occupancy import ModuleCounter
from nemo_reco.conditions.self_check import (
    EXAMINED_EVENTS,
    Working,
    first_batches,
    silent_rows,
    without_strings,
    working_part,
)
from nemo_reco.io.checkpoint import Chunk, file_digest
from nemo_reco.io.events.registry import Opener
from nemo_reco.io.events.source import EventSource
from nemo_reco.io.model_file import read_model
from nemo_reco.io.result_file import tables_of
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.tables.events import Events

_OPEN_INPUTS = 4


class Task(NamedTuple):
    input_index: int
    start: int
    stop: int


class Opened(NamedTuple):
    source: EventSource
    working: Working
    chain: Reconstructor
    counter: ModuleCounter


@dataclass(frozen=True)
class RunJob:
    inputs: tuple[Path, ...]
    methods: tuple[str, ...] = ("gsf",)
    settings: ReconstructionSettings = ReconstructionSettings()  # noqa: RUF009
    opener: Opener = Opener()  # noqa: RUF009
    model: Path | None = None
    first_event: int = 0
    """Counted through all inputs, as `max_events` is."""
    max_events: int | None = None
    chunk_events: int | None = None
    left_out_strings: tuple[int, ...] = ()
    digests: tuple[tuple[Path, str], ...] = ()
    """Of the files as the client sees them, for a cluster's workers to check."""

    def build(self) -> "Worker":
        return Worker(self)

    def check_named_files(self) -> None:
        """Raise now what each input would."""
        self.opener.read_named_files()
        self.build()

    def for_cluster(self) -> "RunJob":
        """With paths that hold in any working directory."""
        model, opener = self.model and self.model.absolute(), self.opener.absolute()
        inputs = tuple(path.absolute() for path in self.inputs)
        files = [path for path in (*inputs, model, *opener.own_files) if path and path.is_file()]
        digests = tuple((path, file_digest(path)) for path in files if os.access(path, os.R_OK))
        return replace(self, inputs=inputs, opener=opener, model=model, digests=digests)


class Worker:
    """Does a job's tasks, on any thread. One thread reads while the others fit."""

    def __init__(self, job: RunJob) -> None:
        self._job, self._reading = job, Lock()
        self._model = read_model(job.model) if job.model else None
        self._open: dict[int, Opened] = {}
        self.searched: dict[int, Array] = {}
        """By input, the candidates of its first events, if those are known."""
        self._silent: dict[int, Array] = {}
        self._faults: dict[int, InputError] = {}
        self._check_same_files([job.model, *job.opener.own_files])

    def __call__(self, task: Task) -> Chunk | InputError:
        """A fault of the input is returned, so that the run can choose to go on."""
        with self._reading:
            if task.input_index in self._faults:
                return self._faults[task.input_index]
            # The client has opened it, so a failure to open is this machine's.
            source, _, chain, counter = self.opened(task.input_index)
            try:
                events = source.read(task.start, task.stop)
            except InputError as fault:
                return self._faults.setdefault(task.input_index, fault)
        origin = {
            "input_index": np.full(len(events), task.input_index),
            "input_row": np.arange(task.start, task.stop),
        }
        events = replace(events, table=events.table | origin)
        known = self.searched.get(task.input_index)
        known = None if known is None else known[task.start : task.stop]
        results = chain.reconstruct(events, self._job.methods, known=known)
        return tables_of(replace(results, modules=counter.counted(events))), results.seconds

    def opened(self, index: int) -> Opened:
        if index not in self._open:
            if len(self._open) >= _OPEN_INPUTS:
                self._open.pop(next(iter(self._open)))[0].close()
            source = self._job.opener.open(self._job.inputs[index])
            self._check_same_files([source.path])
            model = model_for(source.detector, self._model, source.path)
            settings = with_errors(self._job.settings, source.metadata)
            if index not in self._silent:
                self._silent[index] = silent_rows(source.detector, self.first_batches(source))
            working = working_part(source.detector, self._silent[index])
            detector = without_strings(working.detector, self._job.left_out_strings)
            chain = Reconstructor(detector, model, settings)
            self._open[index] = Opened(source, working, chain, ModuleCounter.of(source.detector))
        return self._open[index]

    def first_batches(self, source: EventSource, most: int = EXAMINED_EVENTS) -> list[Events]:
        """None of a damaged file, whose fault the run will meet in its turn."""
        with suppress(InputError):
            most *= self._job.settings.self_check
            return first_batches(source.read, source.hit_counts(), len(source.detector), most)
        return []

    def close(self) -> None:
        with self._reading:
            while self._open:
                self._open.popitem()[1][0].close()

    def _check_same_files(self, paths: list[Path | None]) -> None:
        for path, digest in self._job.digests:
            if path in paths and path.is_file() and file_digest(path) != digest:
                cure = "Every machine must see the same file under this path."
                raise InputError("this is not the file that the client has", cure, path)
