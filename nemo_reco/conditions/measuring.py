"""Measure a detector's conditions on a run's first events, and allow for them in the fits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.conditions.calibration_errors import larger_errors, with_errors
from nemo_reco.conditions.examination import Examination
from nemo_reco.conditions.first_events import FirstEvents, masked
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import CalibrationError, ReconstructionSettings
from nemo_reco.tables.events import Events
from nemo_reco.tables.health import Examined
from nemo_reco.tables.origin import Origin
from nemo_reco.telescope.geometry import Detector

_FEWEST_EVENTS = 30
_MOST_ROUNDS = 4
"""What one round finds is put to use, and the events are fitted again."""


class Corrections(NamedTuple):
    """What the fits of some events allow for."""

    silent_pmts: tuple[int, ...] = ()
    mistimed_strings: tuple[int, ...] = ()
    measured_errors: CalibrationError | None = None

    def reconstructor(
        self,
        detector: Detector,
        origin: Origin,
        model: ResponseModel,
        settings: ReconstructionSettings,
    ) -> Reconstructor:
        working = masked(detector, self.silent_pmts, self.mistimed_strings)
        return Reconstructor(working, model, with_errors(settings, origin, self.measured_errors))


class Conditions(NamedTuple):
    """The lists have an entry for each input."""

    corrections: list[Corrections]
    candidates: list[Array | None]
    """What the search found in the events that were examined, so that it need not run twice."""
    examined: Examined | None = None


def measure_conditions(
    inputs: Sequence[tuple[FirstEvents, ResponseModel]],
    settings: ReconstructionSettings,
    jobs: int | None,
    may_fit: bool,
) -> Conditions:
    """Unless it `may_fit` the first events, and they are enough, only silence is corrected for."""
    corrections = [Corrections(first.silent_pmts) for first, _ in inputs]
    batches = [batch for first, _ in inputs for batch in first.batches]
    if not may_fit or sum(map(len, batches)) < _FEWEST_EVENTS:
        return Conditions(corrections, [None] * len(inputs))

    origins = [first.batches[0].origin for first, _ in inputs if first.batches]
    mistimed_ns: dict[int, float] = {}
    measured = None
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        corrections = [
            Corrections(first.silent_pmts, tuple(mistimed_ns), measured) for first, _ in inputs
        ]
        examination = Examination(_with_chains(inputs, corrections, settings), jobs)
        if measured or not rounds_left:
            break
        if newly_mistimed := examination.mistimed_strings():
            mistimed_ns |= newly_mistimed
        elif not (measured := larger_errors(examination.disagreement, settings, origins)):
            break

    of_batches = iter(examination.candidates)
    by_input = ([next(of_batches) for _ in first.batches] for first, _ in inputs)
    candidates = [np.concatenate(parts) if parts else None for parts in by_input]
    return Conditions(corrections, candidates, examination.record(mistimed_ns, measured))


def _with_chains(
    inputs: Sequence[tuple[FirstEvents, ResponseModel]],
    corrections: list[Corrections],
    settings: ReconstructionSettings,
) -> list[tuple[Events, Reconstructor]]:
    pairs = []
    for (first, model), of_input in zip(inputs, corrections, strict=True):
        if first.batches:
            events = first.batches[0]
            chain = of_input.reconstructor(events.detector, events.origin, model, settings)
            pairs += [(batch, chain) for batch in first.batches]
    return pairs
