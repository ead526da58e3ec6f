"""How well a detector is taken to be known, and whether its strings bear that out."""

import math
from typing import Any

import numpy as np

from nemo_reco.conditions.string_check import Disagreement
from nemo_reco.conditions.verdict import examinations_of
from nemo_reco.reconstruction.settings import ReconstructionSettings

Entry = dict[str, Any]

DESIGN_GOALS = {"string_ns": 1.0, "module_ns": 1.0, "lean_m": 0.2}
"""KM3NeT's."""
_TOLERATED_FACTOR, _SIGMAS = 1.5, 3.0
_TOLERATED = {"string_ns": 0.7, "lean_m": 0.3}
"""Less than this hardly costs accuracy, and may come from the model of the light."""


def assumed_errors(settings: ReconstructionSettings, metadata: Entry) -> Entry:
    """The three values, and their ``origin``, for events with this metadata."""
    if "calibration_error" in metadata:
        known, origin = metadata["calibration_error"], "the alignment"
    elif "simulation" in metadata:
        known = metadata["simulation"].get("settings", {}).get("miscalibration", {})
        origin = "the simulator's record"
    elif metadata.get("is_simulated"):
        known, origin = {}, "another program's simulation, taken as perfect"
    else:
        known, origin = DESIGN_GOALS, "the design goals, as for recorded data"
    chosen = {k: v for k, v in settings.calibration_error.model_dump().items() if v is not None}
    if chosen:
        origin = "the settings" + (f" and {origin}" if len(chosen) < len(DESIGN_GOALS) else "")
    return {key: chosen.get(key, known.get(key, 0.0)) for key in DESIGN_GOALS} | {"origin": origin}


def with_errors(settings: ReconstructionSettings, metadata: Entry) -> ReconstructionSettings:
    errors = assumed_errors(settings, metadata)
    return settings.updated({"calibration_error": {key: errors[key] for key in DESIGN_GOALS}})


def larger_errors(
    found: dict[str, Disagreement], settings: ReconstructionSettings, metadata: Entry
) -> Entry:
    """The measured ones that are clearly above their defaults, unless the user has stated them."""
    default, stated = assumed_errors(settings, metadata), settings.calibration_error.model_dump()
    return {
        key: round(math.sqrt(one.variance), 2)
        for key, one in found.items()
        if stated[key] is None and _is_above(key, one, default[key])
    }


def checked_strings(examinations: list[Entry], records: list[Entry]) -> Entry:
    """For a result's metadata; empty without enough tracks."""
    found: Entry = {}
    parts = [one["disagreement"] for one in examinations if one["disagreement"]]
    for key in _TOLERATED if parts else ():
        variances, errors = np.array([one[key] for one in parts]).T
        pooled = Disagreement(variances.mean(), math.hypot(*errors) / len(parts))
        stated = max(record.get("calibration_error", {}).get(key, 0.0) for record in records)
        found[key] = round(math.sqrt(max(pooled.variance, 0.0)), 3)
        found["is_more_than_stated"] = found.get("is_more_than_stated") or _is_above(
            key, pooled, stated
        )
    return found


def _is_above(key: str, found: Disagreement, stated: float) -> bool:
    limit = (_TOLERATED_FACTOR * stated) ** 2 + _TOLERATED[key] ** 2
    return bool(found.variance > max(limit, stated**2 + _SIGMAS * found.error))


def describe_errors(errors: Entry) -> str:
    text = (
        "{string_ns:.2g} ns for a string, {module_ns:.2g} ns for a module, {lean_m:.2g} m of lean"
    )
    return text.format(**errors) if any(errors[key] for key in DESIGN_GOALS) else "none"


def summary_lines(metadata: Entry) -> list[str]:
    assumed = (source.get("calibration_error") for source in metadata.get("inputs", []))
    texts = dict.fromkeys(f"{describe_errors(one)}, from {one['origin']}" for one in assumed if one)
    lines = [f"calibration errors: {text}" for text in texts]
    if found := metadata.get("string_disagreement"):
        line = "the strings disagree by about {string_ns:.1f} ns and {lean_m:.1f} m of lean"
        lines.append(line.format(**found))
        if found["is_more_than_stated"]:
            lines[-1] += ", which is more than stated: run nemo-reco align, and add --alignment"
        elif any(one["measured_errors"] for one in examinations_of(metadata)):
            lines[-1] += ", which the fits allow for. To mend it, run nemo-reco align"
    return lines
