"""Calibrate one stretch of a run, or fit one chunk, on any thread or on a cluster's worker."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from threading import Lock
from typing import NamedTuple

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco.conditions.calibration_errors import with_errors
from nemo_reco.conditions.livetime import with_first_hits
from nemo_reco.conditions.measuring import Measurement
from nemo_reco.conditions.memory import Carrier
from nemo_reco.conditions.model_choice import model_for
from nemo_reco.conditions.occupancy import ModuleCounter
from nemo_reco.conditions.record import examined, periods_of
from nemo_reco.conditions.sample import Sample
from nemo_reco.conditions.state import Conditions, Corrector
from nemo_reco.conditions.stretch import Stretch
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.given import Given
from nemo_reco.reconstruction.search.loop import Searched
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.conditions import Periods
from nemo_reco.tables.events import Events
from nemo_reco.tables.fingerprints import fingerprints
from nemo_reco.tables.health import Examined
from nemo_reco.tables.results import Results, concatenate_results
from nemo_reco.tables.sources import Source

_MOST_OPEN_INPUTS = 4


class Task(NamedTuple):
    name: str
    """Of the chunk in the store. It changes with the input's content and with the corrections."""
    input_index: int
    start: int
    stop: int
    conditions: Conditions | None = None
    first_moment: int = 0
    searched: Searched | None = None
    """Those of its events that have been searched already."""

    @property
    def n_events(self) -> int:
        return self.stop - self.start


class Calibrated(NamedTuple):
    """A stretch."""

    conditions: Conditions
    searched: Searched | None
    periods: Periods
    examined: Examined


class Opened(NamedTuple):
    source: Source
    model: ResponseModel
    counter: ModuleCounter
    as_stated: Callable[[], Reconstructor]


class Fitter:
    """One thread reads while the others fit."""

    def __init__(
        self,
        open_input: Callable[[int], Source],
        methods: tuple[str, ...],
        settings: ReconstructionSettings,
        model: ResponseModel | None,
        starts: Given | None = None,
    ) -> None:
        self.methods, self.settings, self.starts = methods, settings, starts
        self._open_input, self._model, self._reading = open_input, model, Lock()
        self._corrector = Corrector(settings)
        self._open: dict[int, Opened] = {}
        self._faults: dict[int, InputError] = {}

    def __call__(self, task: Task | Stretch) -> Results | InputError | Calibrated | None:
        """For a cluster's worker, which has one core for each call."""
        return self.fitted(task) if isinstance(task, Task) else self.calibrated(task, 1)

    def calibrated(
        self, stretch: Stretch, jobs: int | None, carrier: Carrier | None = None
    ) -> Calibrated | None:
        """None if it has no hits. A user's own starts play no part in it."""
        with self._reading:
            source, model, *_ = self.opened(stretch.parts[0].input_index)
        memory = carrier.memory_for(stretch.layout, len(source.detector)) if carrier else None
        if memory and not stretch.layout.is_complete:
            stretch = stretch._replace(layout=memory.layout)
        with Sample(stretch, self._read, jobs) as sample:
            if not sample.evidence:
                return None
            measurement = Measurement(sample, model, self.settings, jobs, memory)
            measurement.calibrate()
        if carrier:
            carrier.memory = measurement.memory()
        periods = periods_of(sample, measurement.conditions)
        searched = measurement.searched if self.starts is None else None
        return Calibrated(measurement.conditions, searched, periods, examined(measurement))

    def fitted(self, task: Task) -> Results | InputError:
        """A fault of the input is returned, so that the run can choose to go on."""
        with self._reading:
            if task.input_index in self._faults:
                return self._faults[task.input_index]
            # The plan has opened it before, so a failure to open is this machine's.
            source, model, counter, as_stated = self.opened(task.input_index)
            try:
                events = with_first_hits(source.read(task.start, task.stop))
            except InputError as fault:
                return self._faults.setdefault(task.input_index, fault)
        events = replace(events, table=events.table | {"fingerprint": fingerprints(events)})
        first, parts = task.first_moment, []
        periods = (
            task.conditions.periods(first, first + len(events))
            if task.conditions
            else [(0, len(events))]
        )
        for start, stop in periods:
            part = events if len(periods) == 1 else events[start - first : stop - first]
            if task.conditions:
                part, chain, _ = self._corrector.corrected(part, model, task.conditions, start)
            else:
                chain = as_stated()
            rows = slice(task.start + start - first, task.start + stop - first)
            searched = task.searched and task.searched.among(np.arange(start - first, stop - first))
            parts.append(
                chain.reconstruct(
                    part, self.methods, self.starts and self.starts.take(rows), searched
                )
            )
        return replace(concatenate_results(parts), modules=counter.counted(events))

    def opened(self, index: int) -> Opened:
        if index not in self._open:
            if len(self._open) >= _MOST_OPEN_INPUTS:
                self._open.pop(next(iter(self._open))).source.close()
            source = self._open_input(index)
            model = model_for(source.detector, self._model, source.path)
            as_stated = partial(
                Reconstructor, source.detector, model, with_errors(self.settings, source.origin)
            )
            self._open[index] = Opened(
                source, model, ModuleCounter.of(source.detector), cache(as_stated)
            )
        return self._open[index]

    def close(self) -> None:
        with self._reading:
            while self._open:
                self._open.popitem()[1].source.close()

    def _read(self, index: int, start: int, stop: int) -> Events:
        with self._reading:
            return self.opened(index).source.read(start, stop)
