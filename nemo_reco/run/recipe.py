"""The one recipe of a run. `run`, `watch` and `demo` follow it on files, and `reconstruct` and
`show` on events in memory."""

import logging
from collections.abc import Callable, Iterable, Iterator
from itertools import tee
from typing import Any, NamedTuple

from nemo_reco._support.arrays import Columns, common_columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.version import __version__
from nemo_reco.conditions.livetime import time_columns
from nemo_reco.conditions.memory import Carrier
from nemo_reco.conditions.occupancy import pooled_modules
from nemo_reco.conditions.verdict import with_health
from nemo_reco.io.model_file import model_record
from nemo_reco.parallel.workers import Progress, ignore_progress, on_threads
from nemo_reco.run.fitter import Calibrated, Fitter, Task
from nemo_reco.run.plan import Plan
from nemo_reco.run.schedule import Schedule, Store
from nemo_reco.tables.conditions import Periods
from nemo_reco.tables.provenance import Provenance
from nemo_reco.tables.results import Results

Cluster = Callable[[Iterable[Any]], Iterator[Any]]
_RESUMING = "Resuming after %d of %d events."
_log = logging.getLogger("nemo_reco")


class Outcome(NamedTuple):
    provenance: Provenance
    modules: Columns
    periods: Periods
    chunks: list[list[Task]]
    """For each of the provenance's inputs, in order. The store has their results."""


def run(
    plan: Plan,
    fitter: Fitter,
    store: Store,
    jobs: int | None,
    cluster: Cluster | None = None,
    progress: Progress = ignore_progress,
    carrier: Carrier | None = None,
) -> Outcome:
    schedule, total = (
        Schedule(plan, store),
        sum(len(source.wanted) for source in plan.inputs.values()),
    )
    progress(0, total)

    # Measure the conditions of each stretch, when its turn comes.
    stretches = schedule.unfinished
    measured: Iterator[Calibrated | None] = (
        fitter.calibrated(stretch, jobs, carrier) for stretch in stretches
    )
    if cluster and len(stretches) > 1:
        measured = cluster(stretches)

    # Fit, under those, the chunks that the store lacks.
    tasks, to_do = tee(schedule.waiting(measured))
    n_fitted = 0
    for chunk, task in zip(
        cluster(to_do) if cluster else on_threads(fitter.fitted, to_do, jobs), tasks, strict=True
    ):
        if not n_fitted and schedule.n_stored:
            _log.info(_RESUMING, schedule.n_stored, total)
        if isinstance(chunk, InputError):
            plan.skip({task.input_index: chunk})
        else:
            store[task.name] = chunk
        n_fitted += task.n_events
        progress(schedule.n_stored + n_fitted, total)
    if not n_fitted and schedule.n_stored:
        _log.info(_RESUMING, schedule.n_stored, total)
    progress(total, total)

    # Record what was done and found.
    chunks = [sorted(schedule.chunks[index], key=lambda task: task.start) for index in plan.inputs]
    modules, times = _tallies(store[task.name] for of_input in chunks for task in of_input)
    provenance = with_health(_provenance(plan, fitter), schedule.examinations(), times)
    return Outcome(provenance, modules, schedule.periods(), chunks)


def _tallies(chunks: Iterator[Results]) -> tuple[Columns, Columns]:
    """The modules' counts, and the events' times."""
    modules: Columns = {}
    times = []
    for chunk in chunks:
        modules = pooled_modules([modules, chunk.modules])
        times.append(time_columns(chunk.events))
    return modules, common_columns(times)


def _provenance(plan: Plan, fitter: Fitter) -> Provenance:
    inputs = [*plan.inputs.values()]
    return Provenance(
        version=__version__,
        methods=list(fitter.methods),
        settings=fitter.settings.updated({"medium": inputs[0].medium}),
        inputs=[source.record for source in inputs],
        response_model=[*map(model_record, dict.fromkeys(source.model for source in inputs))],
    )
