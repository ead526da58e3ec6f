"""Reconstruct events that are in memory."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from nemo_reco._support.arrays import Columns
from nemo_reco._support.errors import InputWarning
from nemo_reco._support.version import __version__
from nemo_reco.conditions.calibration_errors import assumed_errors, checked_strings, with_errors
from nemo_reco.conditions.model_choice import model_for
from nemo_reco.conditions.occupancy import ModuleCounter
from nemo_reco.conditions.self_check import (
    Sample,
    examine,
    first_batches_in,
    silent_rows,
    stacked_candidates,
    with_measured,
    without_silent,
    without_strings,
    working_part,
)
from nemo_reco.conditions.verdict import health_of, problems
from nemo_reco.io.model_file import model_digest
from nemo_reco.parallel.chunks import chunk_ranges
from nemo_reco.parallel.workers import on_threads
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.fit.registry import parse_methods
from nemo_reco.reconstruction.settings import CalibrationError, ReconstructionSettings
from nemo_reco.response.model import ResponseModel
from nemo_reco.run.given_tracks import given_of
from nemo_reco.tables.alignment import Alignment, aligned
from nemo_reco.tables.events import Events, concatenate_columns
from nemo_reco.tables.results import Results
from nemo_reco.telescope.likeness import outline_of


def reconstruct(
    events: Events,
    methods: str | Iterable[str] = "gsf",
    *,
    model: ResponseModel | None = None,
    settings: ReconstructionSettings | Mapping[str, Any] | None = None,
    jobs: int | None = None,
    alignment: Alignment | None = None,
    starts: Any = None,
) -> Results:
    """Fit a track to every event.

    Parameters
    ----------
    events : Events
        Their truth and stored tracks are passed on, and never used.
    methods : str or iterable of str
        Names such as ``"gsf,likelihood"``, or ``"all"``.
    model : ResponseModel, optional
        By default the one for the detector's module and water.
    settings : ReconstructionSettings or dict, optional
        A dictionary is nested, as in ``{"gsf": {"components": 8}}``.
    jobs : int, optional
        The cores to use; by default all. The result does not depend on it.
    alignment : Alignment, optional
        From `align`. It corrects the hits, and gives the default ``calibration_error``.
    starts : structured array, dict of arrays, or another table, optional
        A track for each event, as for `log_likelihood_ratio`. The fits start from the nearest peak
        of Λ, and there is no search for a track. An event whose start is NaN gets none.

    Returns
    -------
    Results
        For each method a row for each event, in metres, nanoseconds, radians and GeV, in the frame
        and on the clock of the input. An event that cannot be fitted has a `Status` and NaN.

    Raises
    ------
    InputError
        For an unknown method or setting, another detector's alignment, or starts that lack a
        column or have the wrong length.

    Warns
    -----
    InputWarning
        For each fault of the detector or the model that ``metadata["health"]`` holds.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(3, seed=1)
    >>> tracks = nemo_reco.reconstruct(events).tracks["gsf"]
    >>> tracks["status"].tolist(), bool((tracks["dir_z"] > 0).all())
    ([0, 0, 0], True)
    """
    names, chosen = parse_methods(methods), ReconstructionSettings.of(settings)
    given = None if starts is None else given_of(starts, len(events), "starts")
    events, model = _corrected(events, alignment), model_for(events.detector, model)
    first = first_batches_in(events) if chosen.self_check else []
    working = working_part(events.detector, silent_rows(events.detector, first))
    samples = [Sample(one, working.detector, model) for one in first if starts is None]
    found, candidates = examine(samples, chosen, jobs)
    known = stacked_candidates(candidates)
    own = with_errors(with_measured(chosen, found.get("measured_errors", {})), events.metadata)
    detector = without_strings(working.detector, found.get("mistimed_strings", []))
    chain = Reconstructor(detector, model, own)

    def fit(rows: tuple[int, int]) -> Results:
        own = slice(*rows)
        return chain.reconstruct(events[own], names, given and given.take(own), known[own])

    parts = list(on_threads(fit, chunk_ranges(events.n_hits, 0, len(events)) or [(0, 0)], jobs))
    source = input_record("<memory>", len(events), events, chosen) | working.record
    metadata = provenance(
        names, chosen.updated({"medium": chain.settings.medium}), [model], [source]
    )
    modules = ModuleCounter.of(events.detector).counted(events)
    metadata = with_findings(metadata, found, modules, events.table)
    for problem in problems(metadata["health"]):
        warnings.warn(problem, InputWarning, stacklevel=2)
    return replace(_joined(parts, metadata), modules=modules)


def chain_for(
    events: Events,
    model: ResponseModel | None,
    settings: ReconstructionSettings,
    alignment: Alignment | None,
) -> tuple[Events, Reconstructor]:
    """The events, aligned, and what holds hypotheses against them."""
    events, model = _corrected(events, alignment), model_for(events.detector, model)
    detector = (without_silent(events) if settings.self_check else events).detector
    return events, Reconstructor(detector, model, with_errors(settings, events.metadata))


def _corrected(events: Events, alignment: Alignment | None) -> Events:
    return events if alignment is None else aligned(events, alignment)


def with_findings(
    metadata: dict[str, Any], examination: dict[str, Any], modules: Columns, events: Columns
) -> dict[str, Any]:
    """Measured calibration errors join the settings, which then repeat the run."""
    examinations, inputs = [examination] * bool(examination), metadata["inputs"]
    if measured := examination.get("measured_errors"):
        stated = metadata["settings"].get("calibration_error", CalibrationError().model_dump())
        settings = metadata["settings"] | {"calibration_error": stated | measured}
        inputs = [_with_measured(one, measured) for one in inputs]
        metadata = metadata | {"settings": settings, "inputs": inputs, "measured_errors": measured}
    return metadata | {
        "string_disagreement": checked_strings(examinations, inputs),
        "health": health_of(examinations, modules, events, inputs),
    }


def _with_measured(record: dict[str, Any], measured: dict[str, float]) -> dict[str, Any]:
    origin = f"what the first events show, and else {record['calibration_error']['origin']}"
    return record | {
        "calibration_error": record["calibration_error"] | measured | {"origin": origin}
    }


def provenance(
    methods: Sequence[str],
    settings: ReconstructionSettings,
    models: Iterable[ResponseModel],
    inputs: list[dict[str, Any]],
) -> dict[str, Any]:
    return {
        "version": __version__,
        "command": "nemo_reco.reconstruct",
        "methods": list(methods),
        "settings": settings.model_dump(),
        "inputs": inputs,
        "response_model": [_model_record(model) for model in dict.fromkeys(models)],
    }


def input_record(
    path: str, n_events: int, sample: Events, settings: ReconstructionSettings
) -> dict[str, Any]:
    outline = outline_of(sample.detector, is_simulated="simulation" in sample.metadata)
    record = {"path": path, "n_events": n_events, "detector": outline, "metadata": sample.metadata}
    if site := settings.site.site(sample.detector.site):
        record["site"] = {key: value for key, value in site._asdict().items() if key != "depth_m"}
    return record | {"calibration_error": assumed_errors(settings, sample.metadata)}


def _model_record(model: ResponseModel) -> dict[str, Any]:
    """Enough to tell which model it was, and to draw its residuals."""
    overall = {name: values.tolist() for name, values in model.overall._asdict().items()}
    return {
        "sensor": model.sensor,
        "sha256": model_digest(model),
        "overall": overall,
        **model.provenance,
    }


def _joined(parts: list[Results], metadata: dict[str, Any]) -> Results:
    seconds: Counter[str] = Counter()
    for part in parts:
        seconds.update(part.seconds)
    fields = set(vars(parts[0])) - {"seconds", "metadata", "modules"}
    tables = {name: concatenate_columns([getattr(part, name) for part in parts]) for name in fields}
    return Results(**tables, seconds=dict(seconds), metadata=metadata)
