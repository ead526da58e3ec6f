"""Reconstruct files: every chunk is read, fitted and saved, and the chunks become the output."""

import hashlib
import json
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, as_columns, common_columns
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.conditions.livetime import time_columns
from nemo_reco.conditions.occupancy import pooled_modules
from nemo_reco.conditions.self_check import (
    Sample,
    events_left,
    examine,
    stacked_candidates,
    with_measured,
)
from nemo_reco.io.atomic import claimed, drafted
from nemo_reco.io.checkpoint import Checkpoint, Chunk, file_digest, file_signature
from nemo_reco.io.model_file import model_digest, read_model
from nemo_reco.io.result_file import ResultWriter, metadata_of
from nemo_reco.parallel.chunks import chunk_ranges
from nemo_reco.parallel.cluster import on_cluster, release
from nemo_reco.parallel.workers import Progress, ignore_progress, on_threads
from nemo_reco.response.model import ResponseModel
from nemo_reco.run.job import RunJob, Task, Worker
from nemo_reco.run.memory import input_record, provenance, with_findings
from nemo_reco.run.summary import Summary
from nemo_reco.telescope.cherenkov import Medium
from nemo_reco.telescope.likeness import first_unlike

Entry = dict[str, Any]

_log = logging.getLogger("nemo_reco")


class _Input(NamedTuple):
    record: Entry
    model: ResponseModel
    medium: Medium
    content: str
    tasks: dict[str, Task]
    """By the name of the chunk."""


def run(
    job: RunJob,
    output: Path,
    *,
    command: str,
    jobs: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = True,
    skip_bad_files: bool = False,
    progress: Progress = ignore_progress,
) -> Summary | None:
    """None if there is nothing to resume, because the output is this very run's."""
    with ExitStack() as workers:
        worker = workers.enter_context(closing(job.build()))
        inputs, faults = _plan(job, worker)
        _face(list(faults.values()), skip_bad_files and bool(inputs))
        identity = _identity(job)
        events = [[one.content, _rows(one.tasks)] for one in inputs.values()]
        stamps = {key: _stamp(value) for key, value in (identity | {"input": events}).items()}
        if resume and output.exists() and _is_finished(output, stamps, overwrite):
            return None
        folder = workers.enter_context(claimed(output, overwrite))
        found, searched = _examined(job, worker, inputs, jobs)
        if (checked := _as_found(job, found)) != job:
            worker = workers.enter_context(closing(checked.build()))
        worker.searched = searched
        identity["findings of the checks"] = [
            found.get("measured_errors", {}),
            checked.left_out_strings,
        ]
        with Checkpoint(folder, output, identity, resume) as checkpoint:
            tasks = {n: task for one in inputs.values() for n, task in one.tasks.items()}
            waiting = {name: task for name, task in tasks.items() if not checkpoint.has(name)}
            if scheduler:
                chunks = on_cluster(checked.for_cluster(), waiting.values(), scheduler)
            else:
                chunks = on_threads(worker, waiting.values(), jobs)
            for index, fault in _save_all(chunks, waiting, _count(tasks), checkpoint, progress):
                if inputs.pop(index, None):
                    faults[index] = fault
                    _face([fault], skip_bad_files and bool(inputs))
            metadata = _metadata(job, inputs, faults) | {"command": command, "run_stamps": stamps}
            modules, times = _tallies(inputs.values(), checkpoint)
            metadata = with_findings(metadata, found, modules, times)
            return _assemble(list(inputs.values()), checkpoint, metadata, modules, output)


def _plan(job: RunJob, worker: Worker) -> tuple[dict[int, _Input], dict[int, InputError]]:
    """Open every input, so that all bad ones are known before any work."""
    inputs, faults, before = {}, {}, 0
    end = np.inf if job.max_events is None else job.first_event + job.max_events
    for index, path in enumerate(job.inputs):
        try:
            source, working, chain, _ = worker.opened(index)
        except InputError as fault:
            if fault.file is None or Path(fault.file) in job.opener.named_files:
                raise
            faults[index] = fault
            continue
        start, stop = (int(np.clip(row - before, 0, len(source))) for row in (job.first_event, end))
        ranges = chunk_ranges(source.hit_counts(), start, stop, job.chunk_events)
        content = _stamp(file_signature(path))
        tasks = {f"{content}-{a}-{b}": Task(index, a, b) for a, b in ranges or [(start, start)]}
        record = input_record(str(path), len(source), source.read(0, 0), job.settings)
        record |= {"format": source.format_name, "digest": file_digest(path)} | working.record
        for name in ("geometry", "table", "alignment"):
            record[name] = (given := getattr(job.opener, name)) and str(given)
        inputs[index] = _Input(record, chain.model, chain.settings.medium, content, tasks)
        before += len(source)
        _log.debug("%s: %s, %d events, %r", path, source.format_name, len(source), source.detector)
    return inputs, faults


def _examined(
    job: RunJob, worker: Worker, inputs: dict[int, _Input], jobs: int | None
) -> tuple[Entry, dict[int, Array]]:
    """The first events of the inputs, whichever are to be fitted. So all parts of a job array find
    the same. Also their candidates, by input."""
    samples: list[Sample] = []
    owners: list[int] = []
    if first_unlike(one.record for one in inputs.values()):
        return {}, {}
    for index in inputs:
        if (left := events_left(samples)) <= 0:
            break
        source, working, chain, _ = worker.opened(index)
        samples += [
            Sample(one, working.detector, chain.model) for one in worker.first_batches(source, left)
        ]
        owners += [index] * (len(samples) - len(owners))
    found, candidates = examine(samples, job.settings, jobs)
    by_input = groupby(zip(owners, candidates, strict=False), key=lambda pair: pair[0])
    return found, {index: stacked_candidates([one for _, one in own]) for index, own in by_input}


def _as_found(job: RunJob, found: Entry) -> RunJob:
    settings = with_measured(job.settings, found.get("measured_errors", {}))
    return replace(
        job, settings=settings, left_out_strings=tuple(found.get("mistimed_strings", ()))
    )


def _tallies(inputs: Iterable[_Input], checkpoint: Checkpoint) -> tuple[Columns, Columns]:
    """The modules' counts, and the events' times."""
    modules: Columns = {}
    times = []
    for name in (name for one in inputs for name in one.tasks):
        tables = {
            key: as_columns(table)
            for key, table in checkpoint.load(name)[0].items()
            if key in ("modules", "events")
        }
        modules = pooled_modules([modules, tables["modules"]])
        times.append(time_columns(tables["events"]))
    return modules, common_columns(times)


def _face(faults: list[InputError], may_go_on: bool) -> None:
    if may_go_on:
        for fault in faults:
            warnings.warn(f"skipping {fault}", InputWarning, stacklevel=2)
    elif len(faults) == 1:
        raise faults[0]
    elif faults:
        cause = "\n  ".join([f"{len(faults)} inputs cannot be read:", *map(str, faults)])
        raise InputError(f"{cause}\nMend or drop them, or add --skip-bad-files.")


def _identity(job: RunJob) -> Entry:
    """All that decides the chunks, but for their inputs; the keys name it in messages."""
    return {
        "geometry or alignment": [file_signature(path) for path in job.opener.own_files]
        + [str(path) for path in job.opener.named_files if not path.is_file()],
        "table": job.opener.table,
        "model": job.model and model_digest(read_model(job.model)),
        "choice of methods": list(job.methods),
        "settings": job.settings.model_dump(),
        "program version": release(),
    }


def _stamp(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def _is_finished(output: Path, stamps: dict[str, str], overwrite: bool) -> bool:
    try:
        earlier = metadata_of(output).get("run_stamps", {})
    except InputError:
        earlier = {}
    changed = [key for key in stamps if earlier.get(key) != stamps[key]]
    if changed and not overwrite:
        how = f"its {changed[0]} differed" if earlier else "is not known to be this run's"
        cure = "Add --overwrite, or choose another name."
        raise InputError(f"the output exists, and {how}", cure, output)
    return not changed


def _rows(tasks: dict[str, Task]) -> tuple[int, int]:
    return min(task.start for task in tasks.values()), max(task.stop for task in tasks.values())


def _count(tasks: dict[str, Task]) -> int:
    return sum(task.stop - task.start for task in tasks.values())


def _save_all(
    chunks: Iterator[Chunk | InputError],
    waiting: dict[str, Task],
    total: int,
    checkpoint: Checkpoint,
    progress: Progress,
) -> Iterator[tuple[int, InputError]]:
    """Yield the inputs that turn out to be damaged."""
    done = total - _count(waiting)
    if done:
        _log.info("Resuming after %d of %d events.", done, total)
    progress(done, total)
    for (name, task), chunk in zip(waiting.items(), chunks, strict=True):
        if isinstance(chunk, InputError):
            yield task.input_index, chunk
        else:
            checkpoint.save(name, chunk)
        done += task.stop - task.start
        progress(done, total)


def _metadata(job: RunJob, inputs: dict[int, _Input], faults: dict[int, InputError]) -> Entry:
    models = [one.model for one in inputs.values()]
    records = [one.record for one in inputs.values()]
    skipped = [
        {"path": str(job.inputs[index]), "cause": fault.cause}
        for index, fault in sorted(faults.items())
    ]
    settings = job.settings.updated({"medium": next(iter(inputs.values())).medium})
    return provenance(job.methods, settings, models, records) | {"skipped_inputs": skipped}


def _assemble(
    inputs: list[_Input], checkpoint: Checkpoint, metadata: Entry, modules: Columns, output: Path
) -> Summary:
    firsts = (checkpoint.load(next(iter(one.tasks)))[0] for one in inputs)
    layouts = [{name: table[:0].copy() for name, table in tables.items()} for tables in firsts]
    summary = Summary(metadata)
    with (
        drafted(output, checkpoint.folder) as draft,
        ResultWriter(draft, layouts, metadata, modules) as writer,
    ):
        for index, one in enumerate(inputs):
            for tables, seconds in map(checkpoint.load, one.tasks):
                tables["events"]["input_index"] = index
                writer.append(tables, seconds)
                summary.add(tables)
    return summary
