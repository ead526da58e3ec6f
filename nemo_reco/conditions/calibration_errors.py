"""How well a detector is taken to be known, and whether its strings bear that out."""

import math
from collections.abc import Sequence

import numpy as np

from nemo_reco.conditions.string_check import Disagreement
from nemo_reco.settings.reconstruction import CalibrationError, ReconstructionSettings
from nemo_reco.tables.health import Examined, StringDisagreement
from nemo_reco.tables.origin import Origin
from nemo_reco.tables.provenance import AssumedErrors, InputRecord, Provenance

DESIGN_GOALS = {"string_ns": 1.0, "module_ns": 1.0, "lean_m": 0.2}
"""KM3NeT's."""
_TOLERATED = {"string_ns": 0.7, "lean_m": 0.3}
"""Less than this hardly costs accuracy, and may come from the model of the light."""
_TOLERATED_FACTOR = 1.5
"""On the stated error, before a measured one replaces it."""
_LEAST_SIGMAS = 3.0
"""By which the measured variance must exceed the stated one."""


def assumed_errors(
    settings: ReconstructionSettings, origin: Origin, measured: CalibrationError | None = None
) -> AssumedErrors:
    """Each is the measured one, or that of the settings, or that which suits the events."""
    if origin.calibration_error:
        known, source = dict(origin.calibration_error), "the alignment"
    elif origin.simulation:
        known, source = dict(origin.simulation.miscalibration), "the simulator's record"
    elif origin.is_simulated:
        known, source = (
            dict.fromkeys(DESIGN_GOALS),
            "another program's simulation, taken as perfect",
        )
    else:
        known, source = DESIGN_GOALS, "the design goals, as for recorded data"
    errors = {key: known[key] or 0.0 for key in DESIGN_GOALS}
    if stated := settings.calibration_error.model_dump(exclude_none=True):
        errors |= stated
        source = "the settings" + (f" and {source}" if len(stated) < len(errors) else "")
    if measured:
        errors |= measured.model_dump(exclude_none=True)
        source = f"what the first events show, and else {source}"
    return AssumedErrors(**errors, origin=source)


def with_errors(
    settings: ReconstructionSettings, origin: Origin, measured: CalibrationError | None = None
) -> ReconstructionSettings:
    errors = assumed_errors(settings, origin, measured).model_dump(exclude={"origin"})
    return settings.updated({"calibration_error": errors})


def larger_errors(
    found: dict[str, Disagreement], settings: ReconstructionSettings, origins: Sequence[Origin]
) -> CalibrationError | None:
    """The measured ones that are clearly above their defaults, unless the user has stated them."""
    defaults = [assumed_errors(ReconstructionSettings(), origin) for origin in origins]
    largest, stated = max(defaults, key=lambda errors: errors.string_ns), settings.calibration_error
    larger = {
        key: round(math.sqrt(disagreement.variance), 2)
        for key, disagreement in found.items()
        if getattr(stated, key) is None and _is_above(key, disagreement, getattr(largest, key))
    }
    return CalibrationError(**larger) if larger else None


def string_disagreement(
    examinations: list[Examined], inputs: list[InputRecord]
) -> StringDisagreement | None:
    """None without enough tracks."""
    parts = [examined.disagreement for examined in examinations if examined.disagreement]
    if not parts:
        return None
    assumed = [record.calibration_error for record in inputs if record.calibration_error]
    spreads, is_more = {}, False
    for key in _TOLERATED:
        variances, errors = np.array([part[key] for part in parts]).T
        pooled = Disagreement(variances.mean(), math.hypot(*errors) / len(parts))
        spreads[key] = round(math.sqrt(max(pooled.variance, 0.0)), 3)
        stated = max((getattr(of_input, key) for of_input in assumed), default=0.0)
        is_more |= _is_above(key, pooled, stated)
    return StringDisagreement(**spreads, is_more_than_stated=is_more)


def _is_above(key: str, found: Disagreement, stated: float) -> bool:
    limit = (_TOLERATED_FACTOR * stated) ** 2 + _TOLERATED[key] ** 2
    return bool(found.variance > max(limit, stated**2 + _LEAST_SIGMAS * found.error))


def summary_lines(provenance: Provenance) -> list[str]:
    assumed = dict.fromkeys(record.calibration_error for record in provenance.inputs)
    lines = [
        f"calibration errors: {_errors_text(errors)}, from {errors.origin}"
        for errors in assumed
        if errors
    ]
    if found := provenance.string_disagreement:
        line = (
            f"the strings disagree by about {found.string_ns:.1f} ns and {found.lean_m:.1f} m of "
            "lean"
        )
        if found.is_more_than_stated:
            line += ", which is more than stated: run nemo-reco align, and add --alignment"
        elif any(examined.measured_errors for examined in provenance.examinations):
            line += ", which the fits allow for. To mend it, run nemo-reco align"
        lines.append(line)
    return lines


def _errors_text(errors: AssumedErrors) -> str:
    if not (errors.string_ns or errors.module_ns or errors.lean_m):
        return "none"
    return (
        f"{errors.string_ns:.2g} ns for a string, {errors.module_ns:.2g} ns for a module, "
        f"{errors.lean_m:.2g} m of lean"
    )
