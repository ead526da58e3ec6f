"""Read and fit one chunk of a run, on any thread or on a cluster's worker."""

from collections.abc import Callable
from dataclasses import replace
from threading import Lock
from typing import NamedTuple

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.conditions.measuring import Corrections
from nemo_reco.conditions.model_choice import model_for
from nemo_reco.conditions.occupancy import ModuleCounter
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.given import Given
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.results import Results
from nemo_reco.tables.sources import Source

_MOST_OPEN_INPUTS = 4


class Task(NamedTuple):
    name: str
    """Of the chunk in the store. It changes with the input's content and with the corrections."""
    input_index: int
    start: int
    stop: int
    corrections: Corrections
    candidates: Array | None
    """Of its first events, if those have been searched already."""

    @property
    def n_events(self) -> int:
        return self.stop - self.start


class Opened(NamedTuple):
    source: Source
    model: ResponseModel
    counter: ModuleCounter
    chains: dict[Corrections, Reconstructor]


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
        self._open: dict[int, Opened] = {}
        self._faults: dict[int, InputError] = {}

    def __call__(self, task: Task) -> Results | InputError:
        """A fault of the input is returned, so that the run can choose to go on."""
        with self._reading:
            if task.input_index in self._faults:
                return self._faults[task.input_index]
            # The plan has opened it before, so a failure to open is this machine's.
            source, model, counter, chains = self.opened(task.input_index)
            try:
                events = source.read(task.start, task.stop)
            except InputError as fault:
                return self._faults.setdefault(task.input_index, fault)
            if task.corrections not in chains:
                chains[task.corrections] = task.corrections.reconstructor(
                    source.detector, source.origin, model, self.settings
                )
        starts = self.starts and self.starts.take(slice(task.start, task.stop))
        chain = chains[task.corrections]
        results = chain.reconstruct(events, self.methods, starts, task.candidates)
        return replace(results, modules=counter.counted(events))

    def opened(self, index: int) -> Opened:
        if index not in self._open:
            if len(self._open) >= _MOST_OPEN_INPUTS:
                self._open.pop(next(iter(self._open))).source.close()
            source = self._open_input(index)
            model = model_for(source.detector, self._model, source.path)
            self._open[index] = Opened(source, model, ModuleCounter.of(source.detector), {})
        return self._open[index]

    def close(self) -> None:
        with self._reading:
            while self._open:
                self._open.popitem()[1].source.close()
