"""Which stretches of a run are yet to be calibrated, and which chunks to be fitted."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from nemo_reco.conditions.stretch import Stretch
from nemo_reco.io.checkpoint import Checkpoint, digest_of
from nemo_reco.run.fitter import Calibrated, Task
from nemo_reco.run.plan import Plan
from nemo_reco.tables.conditions import Periods
from nemo_reco.tables.health import Examined
from nemo_reco.tables.results import Results

Store = dict[str, Results] | Checkpoint
"""What is finished, by name: in memory, or in files from which a stopped run goes on. Beside the
chunks it has a result without events for each stretch, with what was found there."""


class Schedule:
    def __init__(self, plan: Plan, store: Store) -> None:
        self._plan, self._store, self._stretches = plan, store, plan.stretches()
        self.chunks: dict[int, list[Task]] = defaultdict(list)
        """By input, as far as they are known. They are kept without their conditions."""
        self.n_stored = 0
        """The events of those that an earlier run has fitted."""
        self.unfinished: list[Stretch] = []
        for stretch in self._stretches:
            tasks = [*self._tasks(stretch, None)] if _name(stretch) in store else []
            if tasks and all(task.name in store for task in tasks):
                self._note(tasks)
            else:
                self.unfinished.append(stretch)

    def waiting(self, measured: Iterable[Calibrated | None]) -> Iterator[Task]:
        """`measured` has the `unfinished` stretches. It is asked for each only in its turn."""
        for stretch, found in zip(self.unfinished, measured, strict=True):
            self._store[_name(stretch)] = _record(stretch, found)
            yield from self._note([*self._tasks(stretch, found)])
        for index, source in [*self._plan.inputs.items()]:
            if index not in self.chunks:  # even one without events shows the columns
                ranges = self._plan.chunks(index, source.wanted) or [(source.wanted.start,) * 2]
                stamp = digest_of(source.content)
                yield from self._note(
                    [Task(f"{stamp}-{start}-{stop}", index, start, stop) for start, stop in ranges]
                )

    def examinations(self) -> list[Examined]:
        records = (self._store[_name(stretch)].metadata for stretch in self._kept_stretches())
        return [Examined.of(record["examined"]) for record in records if "examined" in record]

    def periods(self) -> Periods:
        """Those that have events which were fitted."""
        number, parts = {index: number for number, index in enumerate(self._plan.inputs)}, []
        for stretch in self._kept_stretches():
            if (periods := self._store[_name(stretch)].periods).conditions:
                inputs = [self._plan.inputs.get(part.input_index) for part in stretch.parts]
                wanted = np.array(
                    [
                        (source.wanted.start, source.wanted.stop) if source else (0, 0)
                        for source in inputs
                    ]
                )
                table = periods.conditions
                start, stop = wanted[table["input_index"]].T
                is_fitted = np.maximum(table["first_row"], start) < np.minimum(
                    table["first_row"] + table["n_events"], stop
                )
                index = np.array([number.get(part.input_index, -1) for part in stretch.parts])
                parts.append(periods.with_inputs(index).rows(np.flatnonzero(is_fitted)))
        return Periods.joined(parts)

    def _kept_stretches(self) -> list[Stretch]:
        """Those of which not all inputs were skipped."""
        inputs = self._plan.inputs
        return [s for s in self._stretches if any(part.input_index in inputs for part in s.parts)]

    def _tasks(self, stretch: Stretch, found: Calibrated | None) -> Iterator[Task]:
        stamps = self._store[_name(stretch)].metadata["stamps"]
        for part, stamp, first in zip(
            stretch.parts, stamps, stretch.first_moments.tolist(), strict=False
        ):
            for start, stop in self._plan.chunks(part.input_index, range(part.start, part.stop)):
                task = Task(f"{stamp}-{start}-{stop}", part.input_index, start, stop)
                if found:
                    moment = first + start - part.start
                    searched = found.searched and found.searched.among(
                        np.arange(moment, moment + stop - start)
                    )
                    task = task._replace(
                        conditions=found.conditions, first_moment=moment, searched=searched
                    )
                yield task

    def _note(self, tasks: list[Task]) -> list[Task]:
        """Return those that the store lacks."""
        waiting = [task for task in tasks if task.name not in self._store]
        for task in tasks:
            self.chunks[task.input_index].append(task._replace(conditions=None, searched=None))
        self.n_stored += sum(task.n_events for task in tasks) - sum(
            task.n_events for task in waiting
        )
        return waiting


def _name(stretch: Stretch) -> str:
    return "stretch-" + digest_of([part[1:] for part in stretch.parts])


def _record(stretch: Stretch, found: Calibrated | None) -> Results:
    """A part's stamp changes with its content and with its corrections."""
    edges = stretch.first_moments.tolist()
    stamps = [
        digest_of([part.content, found and found.conditions.digest(*edges[number : number + 2])])
        for number, part in enumerate(stretch.parts)
    ]
    if not found:
        return Results({}, {}, {}, metadata={"stamps": stamps})
    metadata = {"stamps": stamps, "examined": found.examined.as_json()}
    return Results({}, {}, {}, metadata=metadata, **found.periods._asdict())
