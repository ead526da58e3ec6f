"""Before a run: find the PMTs that are silent, the strings that are far off and how well the others
agree, and test the model. Only the first events count, however the work is then shared out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.conditions.calibration_errors import assumed_errors, larger_errors, with_errors
from nemo_reco.conditions.examination import Examination
from nemo_reco.conditions.occupancy import silent_pmts
from nemo_reco.parallel.workers import on_threads
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.hypothesis import N_TOPOLOGIES, empty_hypotheses
from nemo_reco.reconstruction.search.state import MOST_CANDIDATES
from nemo_reco.reconstruction.settings import (
    ReconstructionSettings,
    added_variance,
)
from nemo_reco.response.model import ResponseModel
from nemo_reco.tables.events import Events, offsets_of
from nemo_reco.telescope.geometry import Detector

Entry = dict[str, Any]

EXAMINED_EVENTS, _EXAMINED_HITS, _FEWEST_EVENTS = 700, 8_000_000, 30
_BATCH_EVENTS, _BATCH_PMTS = 100, 8_000_000
_MOST_ROUNDS = 4
_UNABSORBED = 0.7
"""Of the calibration errors, at most so much shows as jitter; the track takes up the rest."""


class Working(NamedTuple):
    """An input's detector with its silent PMTs disabled, and what its record says of them."""

    detector: Detector
    record: Entry


class Sample(NamedTuple):
    """Some of the first events of an input."""

    events: Events
    detector: Detector
    model: ResponseModel


def first_batches(
    read: Callable[[int, int], Events], hit_counts: Array, n_pmts: int, most: int = EXAMINED_EVENTS
) -> list[Events]:
    count = int(np.searchsorted(offsets_of(hit_counts[:most])[1:], _EXAMINED_HITS, "right"))
    size = int(np.clip(_BATCH_PMTS // max(n_pmts, 1), 1, _BATCH_EVENTS))
    return [read(start, min(start + size, count)) for start in range(0, count, size)]


def events_left(samples: list[Sample]) -> int:
    """How many more an examination takes."""
    is_full = sum(len(one.events.time) for one in samples) > _EXAMINED_HITS / 2
    return 0 if is_full else EXAMINED_EVENTS - sum(len(one.events) for one in samples)


def silent_rows(detector: Detector, first: list[Events]) -> Array:
    """A detector that is known only from its hits has none."""
    return np.flatnonzero(bool(first) and detector.is_complete and silent_pmts(detector, first))


def working_part(detector: Detector, silent: Array) -> Working:
    if not len(silent):
        return Working(detector, {})
    enabled, ids = detector.enabled.copy(), detector.module_id
    enabled[silent] = False
    modules = np.setdiff1d(ids[silent], ids[enabled]).tolist()
    record = {"n_silent_pmts": len(silent), "silent_modules": modules}
    return Working(replace(detector, enabled=enabled), record)


def first_batches_in(events: Events) -> list[Events]:
    return first_batches(lambda a, b: events[a:b], events.n_hits, len(events.detector))


def without_silent(events: Events) -> Events:
    silent = silent_rows(events.detector, first_batches_in(events))
    return replace(events, detector=working_part(events.detector, silent).detector)


def without_strings(detector: Detector, string_ids: Sequence[int]) -> Detector:
    if not string_ids:
        return detector
    return replace(detector, enabled=detector.enabled & ~np.isin(detector.string_id, string_ids))


def examine(
    samples: list[Sample], settings: ReconstructionSettings, jobs: int | None
) -> tuple[Entry, list[Array]]:
    """The findings, and each sample's candidates, which spare the run their search; both are empty
    for too few events. What is found is put to use, and the events are fitted again."""
    if not settings.self_check or sum(len(one.events) for one in samples) < _FEWEST_EVENTS:
        return {}, []
    mistimed: dict[int, float] = {}
    measured: Entry = {}
    for turn in range(_MOST_ROUNDS):
        own = with_measured(settings, measured)
        examination = Examination(
            _chains(samples, own, [*mistimed]), partial(on_threads, jobs=jobs)
        )
        if turn == _MOST_ROUNDS - 1 or measured:
            break
        if found := examination.mistimed_strings():
            mistimed |= found
        elif not (
            measured := larger_errors(examination.disagreement(), settings, _metadata(samples))
        ):
            break
    offsets = examination.offsets()
    errors = with_errors(own, samples[0].events.metadata).calibration_error
    charges = np.concatenate(
        [one.events.charge[:: 1 + len(one.events.charge) // 1000] for one in samples]
    )
    findings = {
        "n_events": sum(len(one.events) for one in samples),
        "mistimed_strings": [*mistimed],
        "mistimed_ns": [*mistimed.values()],
        "string_id": offsets.string.tolist(),
        "offset_ns": offsets.offset_ns.round(2).tolist(),
        "offset_error_ns": offsets.error_ns.round(2).tolist(),
        "disagreement": {name: list(one) for name, one in examination.disagreement().items()},
        "measured_errors": measured,
        "model": examination.model_figures()
        | {
            "faint_charge": round(float(np.quantile(charges, 0.25)), 3) if len(charges) else 1.0,
            "allowed_jitter_ns": round(_UNABSORBED * added_variance(errors) ** 0.5, 2),
        },
        "resolution": examination.resolution_figures(),
    }
    return findings, examination.candidates


def stacked_candidates(parts: Sequence[Array]) -> Array:
    """Of consecutive batches, or of none."""
    stacked = empty_hypotheses((sum(map(len, parts)), N_TOPOLOGIES, MOST_CANDIDATES))
    return np.concatenate(parts, out=stacked) if parts else stacked


def with_measured(settings: ReconstructionSettings, measured: Entry) -> ReconstructionSettings:
    return settings.updated({"calibration_error": measured}) if measured else settings


def _metadata(samples: list[Sample]) -> Entry:
    """That of the input whose default errors are largest."""
    defaults = partial(assumed_errors, ReconstructionSettings())
    return max((one.events.metadata for one in samples), key=lambda one: defaults(one)["string_ns"])


def _chains(
    samples: list[Sample], settings: ReconstructionSettings, left_out: list[int]
) -> list[tuple[Events, Reconstructor]]:
    chains: dict[Detector, Reconstructor] = {}
    for events, detector, model in samples:
        if detector not in chains:
            own = with_errors(settings, events.metadata)
            chains[detector] = Reconstructor(without_strings(detector, left_out), model, own)
    return [(one.events, chains[one.detector]) for one in samples]
