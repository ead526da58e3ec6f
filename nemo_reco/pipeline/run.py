"""Reconstruct files: every chunk is read, fitted and saved, and the chunks become the output."""

import logging
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

import numpy as np

from nemo_reco.events import Events
from nemo_reco.io.atomic import written_aside
from nemo_reco.io.events.registry import open_events
from nemo_reco.io.events.source import EventSource
from nemo_reco.io.model_file import read_model
from nemo_reco.io.result_file import ResultWriter, tables_of
from nemo_reco.pipeline.checkpoint import Checkpoint, Chunk, file_digest, file_signature
from nemo_reco.pipeline.chunks import chunk_ranges
from nemo_reco.pipeline.reconstruction import model_for, provenance
from nemo_reco.pipeline.summary import Summary
from nemo_reco.pipeline.workers import Progress, ignore_progress, on_cluster, on_threads
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.settings import ReconstructionSettings

_OPEN_INPUTS = 4
_log = logging.getLogger("nemo_reco")


class Task(NamedTuple):
    input_index: int
    start: int
    stop: int


@dataclass(frozen=True)
class RunJob:
    inputs: tuple[Path, ...]
    methods: tuple[str, ...] = ("gsf",)
    settings: ReconstructionSettings = ReconstructionSettings()  # noqa: RUF009
    geometry: Path | None = None
    model: Path | None = None
    first_event: int = 0
    """Counted through all inputs, as `max_events` is."""
    max_events: int | None = None
    chunk_events: int | None = None
    signatures: tuple[str, ...] = ()
    """Tell a cluster's workers apart jobs whose files have the same names."""

    def build(self) -> "Worker":
        return Worker(self)

    def for_cluster(self, signatures: list[str]) -> "RunJob":
        """With paths that hold in any working directory."""
        geometry, model = (
            path.resolve() if path and path.exists() else path
            for path in (self.geometry, self.model)
        )
        inputs = tuple(path.resolve() for path in self.inputs)
        return replace(
            self, inputs=inputs, geometry=geometry, model=model, signatures=tuple(signatures)
        )


class Worker:
    """Does a job's tasks, on any thread. One thread reads while the others fit."""

    def __init__(self, job: RunJob) -> None:
        self._job, self._reading = job, Lock()
        self._model = read_model(job.model) if job.model else None
        self._open: dict[int, tuple[EventSource, Reconstructor]] = {}

    def __call__(self, task: Task) -> Chunk:
        events, chain = self.read(task)
        origin = {
            "input_index": np.full(len(events), task.input_index),
            "input_row": np.arange(task.start, task.stop),
        }
        results = chain.reconstruct(replace(events, table=events.table | origin), self._job.methods)
        return tables_of(results), results.seconds

    def read(self, task: Task) -> tuple[Events, Reconstructor]:
        with self._reading:
            source, chain = self.opened(task.input_index)
            return source.read(task.start, task.stop), chain

    def opened(self, index: int) -> tuple[EventSource, Reconstructor]:
        if index not in self._open:
            if len(self._open) >= _OPEN_INPUTS:
                self._open.pop(next(iter(self._open)))[0].close()
            source = open_events(
                self._job.inputs[index], self._job.geometry, self._job.settings.medium
            )
            model = model_for(source.detector, self._model, source.path)
            self._open[index] = source, Reconstructor(source.detector, model, self._job.settings)
        return self._open[index]

    def close(self) -> None:
        with self._reading:
            while self._open:
                self._open.popitem()[1][0].close()


def run(
    job: RunJob,
    output: Path,
    *,
    command: str,
    jobs: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    progress: Progress = ignore_progress,
) -> Summary:
    with closing(job.build()) as worker:
        tasks, metadata = _plan(job, worker)
        identity = _identity(job, tasks, metadata)
        with Checkpoint(output, identity, resume) as checkpoint:
            waiting = {
                number: task for number, task in enumerate(tasks) if not checkpoint.has(number)
            }
            if scheduler:
                remote = job.for_cluster(
                    [*identity["input"], identity["geometry"], str(identity["model"])]
                )
                chunks = on_cluster(remote, waiting.values(), scheduler)
            else:
                chunks = on_threads(worker, waiting.values(), jobs)
            _save_all(chunks, waiting, _count(tasks), checkpoint, progress)
            return _assemble(tasks, checkpoint, {**metadata, "command": command}, output)


def _plan(job: RunJob, worker: Worker) -> tuple[list[Task], dict[str, Any]]:
    """Open every input, so that a bad one is refused before any work."""
    tasks, records, models, before = [], [], [], 0
    end = np.inf if job.max_events is None else job.first_event + job.max_events
    for index in range(len(job.inputs)):
        source, chain = worker.opened(index)
        start, stop = (int(np.clip(row - before, 0, len(source))) for row in (job.first_event, end))
        ranges = chunk_ranges(source.hit_counts(), start, stop, job.chunk_events) or [
            (start, start)
        ]
        tasks += [Task(index, *rows) for rows in ranges]
        record: dict[str, Any] = {
            "path": str(source.path),
            "format": source.format_name,
            "n_events": len(source),
        }
        record |= {
            "digest": file_digest(source.path),
            "geometry": job.geometry and str(job.geometry),
        }
        records.append({**record, "metadata": source.read(0, 0).metadata})
        models.append(chain.model)
        before += len(source)
        _log.debug(
            "%s: %s, %d events, %r", source.path, source.format_name, len(source), source.detector
        )
    return tasks, provenance(job.methods, job.settings, models, records)


def _identity(job: RunJob, tasks: list[Task], metadata: dict[str, Any]) -> dict[str, Any]:
    """All that decides the chunks; the keys name it in messages."""
    has_file = job.geometry is not None and job.geometry.is_file()
    return {
        "input": [file_signature(path) for path in job.inputs],
        "geometry": file_signature(job.geometry)
        if job.geometry and has_file
        else str(job.geometry),
        "model": [record["sha256"] for record in metadata["response_model"]],
        "choice of methods": metadata["methods"],
        "settings": metadata["settings"],
        "range of events or chunk size": tasks,
        "program version": metadata["version"],
    }


def _count(tasks: list[Task]) -> int:
    return sum(task.stop - task.start for task in tasks)


def _save_all(
    chunks: Iterator[Chunk],
    waiting: dict[int, Task],
    total: int,
    checkpoint: Checkpoint,
    progress: Progress,
) -> None:
    done = total - _count(list(waiting.values()))
    if done:
        _log.info("Resuming after %d of %d events.", done, total)
    progress(done, total)
    for (number, task), chunk in zip(waiting.items(), chunks, strict=True):
        checkpoint.save(number, chunk)
        done += task.stop - task.start
        progress(done, total)


def _assemble(
    tasks: list[Task], checkpoint: Checkpoint, metadata: dict[str, Any], output: Path
) -> Summary:
    one_of_each_input = {task.input_index: number for number, task in enumerate(tasks)}.values()
    layouts = [
        {name: table[:0].copy() for name, table in checkpoint.load(number)[0].items()}
        for number in one_of_each_input
    ]
    summary = Summary()
    with (
        written_aside(output, within=checkpoint.folder) as aside,
        ResultWriter(aside, layouts, metadata) as writer,
    ):
        for number in range(len(tasks)):
            tables, seconds = checkpoint.load(number)
            writer.append(tables, seconds)
            summary.add(tables)
    return summary
