"""A result's ``health``: the findings of all checks, pooled, and in plain words."""

import math
from typing import TypeVar

import numpy as np

from nemo_reco._support.arrays import Columns
from nemo_reco._support.limits import USUAL_CHARGES_PE
from nemo_reco.conditions.livetime import livetime_s
from nemo_reco.conditions.occupancy import are_noisy, are_silent
from nemo_reco.tables.health import Examined, Health, ModelFigures, ResolutionFigures
from nemo_reco.tables.provenance import InputRecord

Figures = TypeVar("Figures", ModelFigures, ResolutionFigures)

_FEWEST_TRACKS = 50
"""For a verdict on the model."""
_MOST_FADING = 0.045
"""Faint tracks, which measure the fading poorly, also bias it: a fit leans towards its hits."""
_FADING_SIGMAS = 4.0
"""Beyond that, before the water counts as another."""
_MOST_JITTER_NS = 1.5
"""Beyond what the calibration errors explain."""
_ALIGNABLE_NS = 130
"""`align` finds a clock that is off by up to so much."""
_MOST_ERROR_FACTOR = 1.25
"""Between the true and the stated errors."""
_ERROR_SIGMAS = 2.0
"""Beyond that, before the errors count as too small."""
_MOST_NAMED = 12
"""Strings or modules in one sentence."""


def health_of(
    examinations: list[Examined], modules: Columns, events: Columns, inputs: list[InputRecord]
) -> Health:
    """Parts of one job have the same examination, which counts once."""
    examinations = [part for k, part in enumerate(examinations) if part not in examinations[:k]]
    module_id, string_id = modules["module_id"], modules["string_id"]
    silent_at_first = [module for record in inputs for module in record.silent_modules]
    is_silent = np.isin(module_id, silent_at_first) | are_silent(modules["n_hits"])
    model = _pooled([part.model for part in examinations], "n_tracks")
    resolution = _pooled([part.resolution for part in examinations if part.resolution], "n_pairs")
    live_s = livetime_s(events, inputs)
    return Health(
        silent_strings=np.setdiff1d(string_id[is_silent], string_id[~is_silent]).tolist(),
        silent_modules=module_id[is_silent].tolist(),
        noisy_modules=module_id[are_noisy(modules)].tolist(),
        n_silent_pmts=max(record.n_silent_pmts for record in inputs),
        mistimed_strings=sorted(_delays_ns(examinations)),
        model_fits=not _misfits(model) if model and model.n_tracks >= _FEWEST_TRACKS else None,
        resolution_deg=resolution.resolution_deg if resolution else None,
        event_rate_hz=live_s and len(events["event_id"]) / live_s,
        livetime_s=live_s,
        model=model,
        resolution=resolution,
        examinations=examinations,
    )


def _pooled(parts: list[Figures], count: str) -> Figures | None:
    """Means of the figures, weighted by their counts."""
    parts = [part for part in parts if getattr(part, count)]
    if len(parts) < 2:
        return parts[0] if parts else None
    total = sum(getattr(part, count) for part in parts)
    pooled = {count: total}
    for name in (name for name, value in parts[0] if isinstance(value, float)):
        terms = np.array([getattr(part, name) * getattr(part, count) / total for part in parts])
        pooled[name] = float(math.hypot(*terms) if name.endswith("_error") else terms.sum())
    return parts[0].changed(**pooled)


def _delays_ns(examinations: list[Examined]) -> dict[int, float]:
    return {
        string: delay_ns
        for part in examinations
        for string, delay_ns in zip(part.mistimed_strings, part.mistimed_ns, strict=True)
    }


def problems(health: Health) -> list[str]:
    """Each a sentence that says what is wrong, and what was done or can be."""
    found = []
    if health.silent_strings:
        found.append(f"{_named('string', health.silent_strings)} silent")
    if health.silent_modules:
        found.append(f"{_named('module', health.silent_modules)} silent")
    if health.n_silent_pmts:
        found.append(f"{health.n_silent_pmts:,} silent PMTs were taken as blind, and not as dark")
    if health.noisy_modules:
        found.append(f"{_named('module', health.noisy_modules)} far noisier than the others")
    found += [
        f"string {string} is about {abs(ns):.0f} ns {'late' if ns > 0 else 'early'}, and was left "
        "out: correct its time offset" + ", or run nemo-reco align" * (abs(ns) < _ALIGNABLE_NS)
        for string, ns in sorted(_delays_ns(health.examinations).items())
    ]
    if health.model and health.model_fits is False:
        found += [f"the model does not fit: {misfit}" for misfit in _misfits(health.model)]
    if health.resolution and _are_errors_too_small(health.resolution):
        found.append("the stated errors are too small: run nemo-reco calibrate --no-truth")
    return found


def measurements(health: Health) -> list[str]:
    lines = []
    if figures := health.resolution:
        lines.append(
            f"resolution without truth: {figures.resolution_deg:.2g}° for selected tracks, from "
            f"halves of the {figures.halves}, which differ {figures.error_factor:.2f} ± "
            f"{figures.error_factor_error:.2f} times as much as the stated errors foretell"
        )
    if health.livetime_s:
        lines.append(f"live time {health.livetime_s:,.4g} s, at {health.event_rate_hz:.3g} Hz")
    return lines


def all_clear(health: Health) -> str:
    """What can be said if there are no `problems`."""
    if health.model_fits is None:
        return "nothing wrong found, but the tracks are too few to test the clocks and the model"
    return "no silent, noisy or mistimed string or module, and the model fits"


def _misfits(model: ModelFigures) -> list[str]:
    if not USUAL_CHARGES_PE[0] <= model.faint_charge <= USUAL_CHARGES_PE[1]:
        return [
            f"a faint hit has the charge {model.faint_charge:.3g}, so charges are not in "
            "photoelectrons. Divide them by that of one"
        ]
    found, fading = [], model.extra_fading
    if abs(fading) > _MOST_FADING + _FADING_SIGMAS * model.extra_fading_error:
        kind = "murkier" if fading > 0 else "clearer"
        found.append(
            f"the water is {kind}, as the light fades {abs(fading):.0%} "
            f"{'faster' if fading > 0 else 'slower'} with distance, and so energies are too "
            f"{'low' if fading > 0 else 'high'}. Describe it under [water] in a telescope file "
            "for --geometry, and run nemo-reco train"
        )
    if model.extra_jitter_ns > math.hypot(_MOST_JITTER_NS, model.allowed_jitter_ns):
        found.append(
            f"the timing is wider, by about {model.extra_jitter_ns:.1f} ns. Run nemo-reco "
            "align, and then nemo-reco calibrate --no-truth"
        )
    return found


def _are_errors_too_small(figures: ResolutionFigures) -> bool:
    """Halves that agree too well prove nothing, since they share the biases of a bundle."""
    return figures.error_factor > _MOST_ERROR_FACTOR + _ERROR_SIGMAS * figures.error_factor_error


def _named(what: str, ids: list[int]) -> str:
    if len(ids) == 1:
        return f"{what} {ids[0]} is"
    listed = ", ".join([*map(str, ids[:_MOST_NAMED]), *["…"] * (len(ids) > _MOST_NAMED)])
    return f"{len(ids):,} {what}s ({listed}) are"
