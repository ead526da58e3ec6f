"""How well a detector is taken to be known, before its events have been asked."""

from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.origin import Origin
from nemo_reco.tables.provenance import AssumedErrors, InputRecord

DESIGN_GOALS = {"string_ns": 1.0, "module_ns": 1.0, "lean_m": 0.2}
"""KM3NeT's."""


def assumed_errors(settings: ReconstructionSettings, origin: Origin) -> AssumedErrors:
    """Each is that of the settings, or that which suits the events."""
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
    return AssumedErrors(**errors, origin=source)


def with_errors(settings: ReconstructionSettings, origin: Origin) -> ReconstructionSettings:
    errors = assumed_errors(settings, origin).model_dump(exclude={"origin"})
    return settings.updated({"calibration_error": errors})


def summary_lines(inputs: list[InputRecord]) -> list[str]:
    return [
        f"calibration errors at the start: {_errors_text(errors)}, from {errors.origin}"
        for errors in dict.fromkeys(record.calibration_error for record in inputs)
        if errors
    ]


def _errors_text(errors: AssumedErrors) -> str:
    if not (errors.string_ns or errors.module_ns or errors.lean_m):
        return "none"
    return (
        f"{errors.string_ns:.2g} ns for a string, {errors.module_ns:.2g} ns for a module, "
        f"{errors.lean_m:.2g} m of lean"
    )
