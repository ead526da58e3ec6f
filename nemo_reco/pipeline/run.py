"""Reconstruct files: every chunk is read, fitted and saved, and the chunks become the output."""

import hashlib
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.io.atomic import claimed, drafted
from nemo_reco.io.model_file import model_digest, read_model
from nemo_reco.io.result_file import ResultWriter, metadata_of
from nemo_reco.pipeline.calibration_errors import checked_strings
from nemo_reco.pipeline.checkpoint import Checkpoint, Chunk, file_digest, file_signature
from nemo_reco.pipeline.chunks import chunk_ranges
from nemo_reco.pipeline.cluster import on_cluster, release
from nemo_reco.pipeline.first_compilation import compile_on_all_cores
from nemo_reco.pipeline.reconstruction import input_record, provenance
from nemo_reco.pipeline.run_job import RunJob, Task, Worker
from nemo_reco.pipeline.summary import Summary
from nemo_reco.pipeline.workers import Progress, ignore_progress, on_threads
from nemo_reco.reconstruction.track.string_check import events_to_check
from nemo_reco.response.model import ResponseModel

Entry = dict[str, Any]

_log = logging.getLogger("nemo_reco")


class _Input(NamedTuple):
    record: Entry
    model: ResponseModel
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
    with closing(job.build()) as worker:
        inputs, faults = _plan(job, worker)
        _face(list(faults.values()), skip_bad_files and bool(inputs))
        identity = _identity(job)
        events = [[one.content, _rows(one.tasks)] for one in inputs.values()]
        stamps = {key: _stamp(value) for key, value in (identity | {"input": events}).items()}
        if resume and output.exists() and _is_finished(output, stamps, overwrite):
            return None
        with (
            claimed(output, overwrite) as folder,
            Checkpoint(folder, output, identity, resume) as checkpoint,
        ):
            tasks = _with_checks(
                {n: task for one in inputs.values() for n, task in one.tasks.items()}
            )
            waiting = {name: task for name, task in tasks.items() if not checkpoint.has(name)}
            if scheduler:
                chunks = on_cluster(job.for_cluster(), waiting.values(), scheduler)
            else:
                compile_on_all_cores(job.methods, jobs)
                chunks = on_threads(worker, waiting.values(), jobs)
            for index, fault in _save_all(chunks, waiting, _count(tasks), checkpoint, progress):
                if inputs.pop(index, None):
                    faults[index] = fault
                    _face([fault], skip_bad_files and bool(inputs))
            metadata = _metadata(job, inputs, faults) | {"command": command, "run_stamps": stamps}
            metadata["string_disagreement"] = _disagreement(inputs, tasks, checkpoint)
            return _assemble(list(inputs.values()), checkpoint, metadata, output)


def _plan(job: RunJob, worker: Worker) -> tuple[dict[int, _Input], dict[int, InputError]]:
    """Open every input, so that all bad ones are known before any work."""
    inputs, faults, before = {}, {}, 0
    end = np.inf if job.max_events is None else job.first_event + job.max_events
    for index, path in enumerate(job.inputs):
        try:
            source, chain = worker.opened(index)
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
        record |= {"format": source.format_name, "digest": file_digest(path)}
        for name in ("geometry", "table", "alignment"):
            record[name] = (given := getattr(job.opener, name)) and str(given)
        inputs[index], before = _Input(record, chain.model, content, tasks), before + len(source)
        _log.debug("%s: %s, %d events, %r", path, source.format_name, len(source), source.detector)
    return inputs, faults


def _with_checks(tasks: dict[str, Task]) -> dict[str, Task]:
    left = events_to_check(_count(tasks))
    for name, task in tasks.items():
        tasks[name] = task._replace(n_checked=min(left, task.stop - task.start))
        left -= tasks[name].n_checked
    return tasks


def _disagreement(
    inputs: dict[int, _Input], tasks: dict[str, Task], checkpoint: Checkpoint
) -> Entry:
    scores, records = [], []
    for one in inputs.values():
        chunks = (checkpoint.load(name)[0] for name in one.tasks if tasks[name].n_checked)
        if own := [tables["string_scores"] for tables in chunks if "string_scores" in tables]:
            scores.append(np.concatenate(own))
            records.append(one.record)
    return checked_strings(scores, records)


def _result_tables(chunk: Chunk) -> Chunk:
    return {name: table for name, table in chunk[0].items() if name != "string_scores"}, chunk[1]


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
        "settings": asdict(job.settings),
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
    models, records = (
        [one.model for one in inputs.values()],
        [one.record for one in inputs.values()],
    )
    skipped = [
        {"path": str(job.inputs[index]), "cause": fault.cause}
        for index, fault in sorted(faults.items())
    ]
    return provenance(job.methods, job.settings, models, records) | {"skipped_inputs": skipped}


def _assemble(
    inputs: list[_Input], checkpoint: Checkpoint, metadata: Entry, output: Path
) -> Summary:
    firsts = (_result_tables(checkpoint.load(next(iter(one.tasks))))[0] for one in inputs)
    layouts = [{name: table[:0].copy() for name, table in tables.items()} for tables in firsts]
    summary = Summary(metadata)
    with (
        drafted(output, checkpoint.folder) as draft,
        ResultWriter(draft, layouts, metadata) as writer,
    ):
        for index, one in enumerate(inputs):
            for tables, seconds in map(_result_tables, map(checkpoint.load, one.tasks)):
                tables["events"]["input_index"] = index
                writer.append(tables, seconds)
                summary.add(tables)
    return summary
