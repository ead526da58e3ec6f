"""Reconstruct events that are in memory."""

import logging
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nemo_reco._support.errors import InputWarning
from nemo_reco._support.options import record_of
from nemo_reco._version import __version__
from nemo_reco.alignment import Alignment, aligned
from nemo_reco.detector.geometry import Detector
from nemo_reco.detector.likeness import outline_of
from nemo_reco.events import Events, concatenate_columns
from nemo_reco.io.model_file import default_model, model_digest
from nemo_reco.pipeline.calibration_errors import assumed_errors, checked_strings, with_errors
from nemo_reco.pipeline.chunks import chunk_ranges
from nemo_reco.pipeline.workers import on_threads
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.fitters.registry import parse_methods
from nemo_reco.reconstruction.track.string_check import events_to_check
from nemo_reco.response.model import ResponseModel
from nemo_reco.results import Results


def reconstruct(
    events: Events,
    methods: str | Iterable[str] = "gsf",
    *,
    model: ResponseModel | None = None,
    settings: ReconstructionSettings | Mapping[str, Any] | None = None,
    jobs: int | None = None,
    alignment: Alignment | None = None,
) -> Results:
    """Fit a track to every event.

    Parameters
    ----------
    events : Events
        Their truth and stored tracks are passed on, and never used.
    methods : str or iterable of str
        Names such as ``"gsf,likelihood"``, or ``"all"``.
    model : ResponseModel, optional
        By default the shipped one for the detector's sensor.
    settings : ReconstructionSettings or dict, optional
        A dictionary is nested, as in ``{"gsf": {"components": 8}}``.
    jobs : int, optional
        The cores to use; by default all. The result does not depend on it.
    alignment : Alignment, optional
        From `align`. It corrects the hits, and gives the default ``calibration_error``.

    Returns
    -------
    Results
        For each method a row for each event, in metres, nanoseconds, radians and GeV, in the frame
        and on the clock of the input. An event that cannot be fitted has a `Status` and NaN.

    Raises
    ------
    InputError
        For an unknown method or setting, or another detector's alignment.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(3, seed=1)
    >>> tracks = nemo_reco.reconstruct(events).tracks["gsf"]
    >>> tracks["status"].tolist(), bool((tracks["dir_z"] > 0).all())
    ([0, 0, 0], True)
    """
    names, chosen = parse_methods(methods), ReconstructionSettings.of(settings)
    events = events if alignment is None else aligned(events, alignment)
    own = with_errors(chosen, events.metadata)
    chain = Reconstructor(events.detector, model_for(events.detector, model), own)
    checked = events_to_check(len(events))

    def fit(rows: tuple[int, int]) -> Results:
        return chain.reconstruct(events[slice(*rows)], names, max(checked - rows[0], 0))

    parts = list(on_threads(fit, chunk_ranges(events.n_hits, 0, len(events)) or [(0, 0)], jobs))
    source = input_record("<memory>", len(events), events, chosen)
    metadata = provenance(names, chosen, [chain.model], [source])
    scores = [part.metadata["string_scores"] for part in parts if part.metadata]
    found = checked_strings([np.concatenate(scores)], [source]) if scores else {}
    return _joined(parts, metadata | {"string_disagreement": found})


def model_for(
    detector: Detector, given: ResponseModel | None, source: object = ""
) -> ResponseModel:
    prefix = f"{source}: " if source else ""
    if detector.sensor_is_inferred:
        message = "%sThe sensor kind is not recorded; inferred '%s' from the geometry."
        logging.getLogger("nemo_reco").info(message, prefix, detector.sensor)
    if given is not None and given.sensor != detector.sensor:
        message = (
            f"{prefix}the model is for '{given.sensor}', but the sensor is '{detector.sensor}'"
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    if given is not None and given.vertex is None:
        return replace(given, vertex=default_model(given.sensor).vertex)
    return given or default_model(detector.sensor)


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
        "settings": record_of(settings),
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
    fields = set(vars(parts[0])) - {"seconds", "metadata"}
    tables = {name: concatenate_columns([getattr(part, name) for part in parts]) for name in fields}
    return Results(**tables, seconds=dict(seconds), metadata=metadata)
