"""The one recipe of a run. `run`, `watch` and `demo` follow it on files, and `reconstruct` and
`show` on events in memory."""

import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

from nemo_reco._support.arrays import Columns, common_columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.version import __version__
from nemo_reco.conditions.calibration_errors import assumed_errors, string_disagreement
from nemo_reco.conditions.livetime import time_columns
from nemo_reco.conditions.measuring import Conditions, measure_conditions
from nemo_reco.conditions.occupancy import pooled_modules
from nemo_reco.conditions.verdict import health_of
from nemo_reco.io.checkpoint import Checkpoint, digest_of
from nemo_reco.io.model_file import model_record
from nemo_reco.parallel.workers import Progress, ignore_progress, on_threads
from nemo_reco.run.fitter import Fitter, Task
from nemo_reco.run.plan import Input, Plan
from nemo_reco.tables.provenance import Provenance, first_unlike
from nemo_reco.tables.results import Results

Cluster = Callable[[list[Task]], Iterator[Results | InputError]]
Store = dict[str, Results] | Checkpoint
"""The finished chunks, by name: in memory, or in files from which a stopped run goes on."""


class Outcome(NamedTuple):
    provenance: Provenance
    modules: Columns
    tasks: list[list[Task]]
    """For each of the provenance's inputs. The store has their chunks."""


def run(
    plan: Plan,
    fitter: Fitter,
    store: Store,
    jobs: int | None,
    cluster: Cluster | None = None,
    progress: Progress = ignore_progress,
) -> Outcome:
    # Measure the detector on the first events, whichever are to be fitted.
    inputs = [*plan.inputs.values()]
    may_fit = fitter.starts is None and not first_unlike(source.record for source in inputs)
    first_events = [(source.first_events, source.model) for source in inputs]
    conditions = measure_conditions(first_events, fitter.settings, jobs, may_fit)
    tasks = _tasks(inputs, conditions)

    # Fit the chunks that the store lacks.
    waiting = [task for task in tasks if task.name not in store]
    total = sum(task.n_events for task in tasks)
    done = total - sum(task.n_events for task in waiting)
    if done:
        logging.getLogger("nemo_reco").info("Resuming after %d of %d events.", done, total)
    progress(done, total)
    chunks = cluster(waiting) if cluster else on_threads(fitter, waiting, jobs)
    for task, chunk in zip(waiting, chunks, strict=True):
        if isinstance(chunk, InputError):
            plan.skip({task.input_index: chunk})
        else:
            store[task.name] = chunk
        done += task.n_events
        progress(done, total)

    # Judge the detector by all the events, and record what was done.
    tasks = [task for task in tasks if task.input_index in plan.inputs]
    modules, times = _tallies(store[task.name] for task in tasks)
    provenance = _provenance([*plan.inputs.values()], fitter, conditions)
    examinations = [conditions.examined] if conditions.examined else []
    provenance = provenance.changed(
        string_disagreement=string_disagreement(examinations, provenance.inputs),
        health=health_of(examinations, modules, times, provenance.inputs),
    )
    by_input: dict[int, list[Task]] = {index: [] for index in plan.inputs}
    for task in tasks:
        by_input[task.input_index].append(task)
    return Outcome(provenance, modules, [*by_input.values()])


def _tasks(inputs: list[Input], conditions: Conditions) -> list[Task]:
    tasks = []
    for source, corrections, candidates in zip(
        inputs, conditions.corrections, conditions.candidates, strict=True
    ):
        stamp = digest_of([source.content, repr(corrections)])
        for start, stop in source.chunks:
            searched = None if candidates is None else candidates[start:stop]
            name = f"{stamp}-{start}-{stop}"
            tasks.append(Task(name, source.number, start, stop, corrections, searched))
    return tasks


def _tallies(chunks: Iterator[Results]) -> tuple[Columns, Columns]:
    """The modules' counts, and the events' times."""
    modules: Columns = {}
    times = []
    for chunk in chunks:
        modules = pooled_modules([modules, chunk.modules])
        times.append(time_columns(chunk.events))
    return modules, common_columns(times)


def _provenance(inputs: list[Input], fitter: Fitter, conditions: Conditions) -> Provenance:
    measured = conditions.examined.measured_errors if conditions.examined else None
    stated, records = fitter.settings, []
    for source in inputs:
        errors = assumed_errors(stated, source.record.metadata, measured)
        records.append(source.record.changed(calibration_error=errors))
    used = measured.laid_over(stated.calibration_error) if measured else stated.calibration_error
    return Provenance(
        version=__version__,
        methods=list(fitter.methods),
        settings=stated.updated({"medium": inputs[0].medium, "calibration_error": used}),
        inputs=records,
        response_model=[*map(model_record, dict.fromkeys(source.model for source in inputs))],
        measured_errors=measured,
    )
