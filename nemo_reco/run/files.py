"""A run on files: its chunks are kept beside the output, and become the output in the end."""

import logging
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco.conditions.memory import Carrier
from nemo_reco.io.atomic import Kind, check_output, claimed, drafted
from nemo_reco.io.checkpoint import Checkpoint, digest_of, file_digest, file_signature
from nemo_reco.io.model_file import model_digest, read_model
from nemo_reco.io.recorded_paths import relocated
from nemo_reco.io.result_file import provenance_of
from nemo_reco.io.result_writer import ResultWriter, layout_of
from nemo_reco.parallel.cluster import on_cluster, release
from nemo_reco.parallel.workers import Progress, ignore_progress
from nemo_reco.run import recipe
from nemo_reco.run.fitter import Fitter, Task
from nemo_reco.run.job import RunJob
from nemo_reco.run.plan import Plan
from nemo_reco.run.summary import Summary
from nemo_reco.tables.provenance import SkippedInput
from nemo_reco.tables.repeats import INSIST, Repeats
from nemo_reco.tables.results import Results

_COUNTS = ("n_hits", "n_profile")
"""The last columns of the table of events."""
_FIRST_EVENTS = 16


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
    allow_repeats: bool = False,
    progress: Progress = ignore_progress,
    carrier: Carrier | None = None,
) -> Summary | None:
    """None if there is nothing to resume, because the output is this very run's."""
    if any(path.is_file() for path in job.inputs):  # or else that is the first thing to say
        inputs = [*job.inputs, *job.opener.own_files, job.model]
        check_output(output, overwrite or resume, inputs, kind=Kind.RESULTS)
    with closing(job.build()) as fitter:
        plan, identity = _plan(job, fitter, skip_bad_files), identity_of(job)
        if len(plan.inputs) > 1 and not allow_repeats:
            _check_first_events(plan, fitter)
        events = [
            [source.content, source.wanted.start, source.wanted.stop]
            for source in plan.inputs.values()
        ]
        stamps = {key: digest_of(value) for key, value in (identity | {"input": events}).items()}
        if resume and output.exists() and _is_finished(output, stamps, overwrite):
            return None
        cluster = partial(on_cluster, job.for_cluster(), address=scheduler) if scheduler else None
        with (
            claimed(output, overwrite) as folder,
            Checkpoint(folder, output, identity, resume) as checkpoint,
        ):
            outcome = recipe.run(plan, fitter, checkpoint, jobs, cluster, progress, carrier)
            skipped = [
                SkippedInput(path=str(job.inputs[index]), cause=fault.cause)
                for index, fault in sorted(plan.skipped.items())
            ]
            provenance = outcome.provenance.changed(
                command=command,
                run_stamps=stamps,
                skipped_inputs=skipped,
                allows_repeats=allow_repeats,
            )
            provenance = relocated(provenance, Path(), output)
            with drafted(output, folder) as draft:
                return _write(outcome._replace(provenance=provenance), checkpoint, draft)


def _plan(job: RunJob, fitter: Fitter, skip_bad_files: bool) -> Plan:
    """Open every input, so that all bad ones are known before any work."""
    plan, faults = Plan(fitter, job.rows, skip_bad_files), {}
    named = {name: getattr(job.opener, name) for name in ("geometry", "table", "alignment")}
    named = {name: given and str(given) for name, given in named.items()}
    for index, path in enumerate(job.inputs):
        try:
            source = fitter.opened(index).source
        except InputError as fault:
            if fault.file is None or Path(fault.file) in job.opener.named_files:
                raise
            faults[index] = fault
            continue
        digest = file_digest(path)
        plan.add(index, file_signature(path), format=source.format_name, digest=digest, **named)
        logging.getLogger("nemo_reco").debug(
            "%s: %s, %d events, %r",
            path,
            source.format_name,
            len(source.hit_counts()),
            source.detector,
        )
    plan.skip(faults)
    return plan


def _check_first_events(plan: Plan, fitter: Fitter) -> None:
    """Most copies show here, before any work."""
    repeats = Repeats()
    for index, source in plan.inputs.items():
        with suppress(InputError):  # the run will meet the damage in its turn
            first = fitter.opened(index).source.read(0, _FIRST_EVENTS)
            repeats.add_events(first, source.record.path)
    repeats.check(INSIST)


def identity_of(job: RunJob) -> dict[str, Any]:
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


def _is_finished(output: Path, stamps: dict[str, str], overwrite: bool) -> bool:
    try:
        earlier = provenance_of(output).run_stamps
    except InputError:
        earlier = {}
    changed = [key for key in stamps if earlier.get(key) != stamps[key]]
    if changed and not overwrite:
        how = f"its {changed[0]} differed" if earlier else "is not known to be this run's"
        cure = "Add --overwrite, or choose another name."
        raise InputError(f"the output exists, and {how}", cure, output)
    return not changed


def _write(outcome: recipe.Outcome, checkpoint: Checkpoint, path: Path) -> Summary:
    def numbered(input_index: int, task: Task) -> Results:
        chunk = checkpoint[task.name]
        counts = {name: chunk.events.pop(name) for name in _COUNTS if name in chunk.events}
        place = {
            "input_index": np.full(len(chunk), input_index),
            "input_row": np.arange(task.start, task.stop),
        }
        return replace(chunk, events=chunk.events | place | counts)

    layouts = [layout_of(numbered(0, tasks[0])) for tasks in outcome.chunks]
    summary, repeats = Summary(outcome.provenance), Repeats()
    with ResultWriter(
        path, layouts, outcome.provenance, outcome.modules, outcome.periods
    ) as writer:
        for input_index, tasks in enumerate(outcome.chunks):
            for task in tasks:
                chunk = numbered(input_index, task)
                writer.append(chunk)
                summary.add(chunk)
                repeats.add(chunk.events, chunk.truth, provenance=outcome.provenance)
    repeats.check(INSIST)
    return summary
