"""A result's ``health``: the findings of all checks, pooled, and in plain words."""

import math
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Columns
from nemo_reco._support.limits import USUAL_CHARGES_PE
from nemo_reco.conditions.livetime import livetime_s
from nemo_reco.conditions.occupancy import are_silent, named_modules

Entry = dict[str, Any]

FEWEST_TRACKS = 50
_MOST_FADING, _FADING_SIGMAS, _MOST_JITTER_NS = 0.045, 4.0, 1.5
"""Faint tracks, which measure the fading poorly, also bias it: a fit leans towards its hits."""
_ALIGNABLE_NS = 130
_TRUE_ERRORS, _ERROR_SIGMAS, _MOST_NAMED = 0.25, 2.0, 12


def health_of(
    examinations: list[Entry], modules: Columns, events: Columns, inputs: list[Entry]
) -> Entry:
    """Parts of one job have the same examination, which counts once."""
    examinations = [one for k, one in enumerate(examinations) if one not in examinations[:k]]
    silent = [module for one in inputs for module in one.get("silent_modules", [])]
    silent += modules["module_id"][are_silent(modules["n_hits"])].tolist()
    mistimed = {string for one in examinations for string in one["mistimed_strings"]}
    live_s, model = livetime_s(events, inputs), _pooled(examinations, "model", "n_tracks")
    resolution = _pooled(examinations, "resolution", "n_pairs")
    return {
        **named_modules(modules, silent),
        "n_silent_pmts": max((one.get("n_silent_pmts", 0) for one in inputs), default=0),
        "mistimed_strings": sorted(mistimed),
        "model_fits": not _misfits(model) if model.get("n_tracks", 0) >= FEWEST_TRACKS else None,
        "resolution_deg": resolution.get("resolution_deg"),
        "event_rate_hz": live_s and len(events["event_id"]) / live_s,
        "livetime_s": live_s,
        "model": model,
        "resolution": resolution,
        "examinations": examinations,
    }


def examinations_of(metadata: Entry) -> list[Entry]:
    """Results of earlier releases have none."""
    return list(metadata.get("health", {}).get("examinations", []))


def stated_settings(metadata: Entry) -> Entry:
    """A result's settings, less what its run measured: those by which runs count as alike."""
    settings = dict(metadata.get("settings", {}))
    if measured := metadata.get("measured_errors"):
        errors = settings.pop("calibration_error") | dict.fromkeys(measured)
        if any(value is not None for value in errors.values()):
            settings["calibration_error"] = errors
    return settings


def _pooled(examinations: list[Entry], key: str, count: str) -> Entry:
    """Means of the figures, weighted by their counts."""
    parts = [one[key] for one in examinations if one[key].get(count)]
    total = sum(one[count] for one in parts)
    if len(parts) < 2:
        return parts[0] if parts else {}
    pooled = parts[0] | {count: total}
    for name in (name for name, value in parts[0].items() if isinstance(value, float)):
        terms = np.array([one[name] * one[count] / total for one in parts])
        pooled[name] = float(math.hypot(*terms) if name.endswith("_error") else terms.sum())
    return pooled


def problems(health: Entry) -> list[str]:
    """Each a sentence that says what is wrong, and what was done or can be."""
    found, strings = [], health["silent_strings"]
    if strings:
        found.append(f"{_named('string', strings)} silent")
    if health["silent_modules"]:
        found.append(f"{_named('module', health['silent_modules'])} silent")
    if count := health["n_silent_pmts"]:
        found.append(f"{count:,} silent PMTs were taken as blind, and not as dark")
    if health["noisy_modules"]:
        found.append(f"{_named('module', health['noisy_modules'])} far noisier than the others")
    delays_ns = {
        string: delay_ns
        for one in health["examinations"]
        for string, delay_ns in zip(one["mistimed_strings"], one["mistimed_ns"], strict=True)
    }
    found += [
        f"string {string} is about {abs(ns):.0f} ns {'late' if ns > 0 else 'early'}, and was left "
        "out: correct its time offset" + ", or run nemo-reco align" * (abs(ns) < _ALIGNABLE_NS)
        for string, ns in sorted(delays_ns.items())
    ]
    if health["model_fits"] is False:
        found += [f"the model does not fit: {one}" for one in _misfits(health["model"])]
    if _are_errors_too_small(health["resolution"]):
        found.append("the stated errors are too small: run nemo-reco calibrate --no-truth")
    return found


def measurements(health: Entry) -> list[str]:
    lines = []
    if resolution := health["resolution"]:
        lines.append(
            "resolution without truth: {resolution_deg:.2g}° for selected tracks, from halves of "
            "the {halves}, which differ {error_factor:.2f} ± {error_factor_error:.2f} times as "
            "much as the stated errors foretell".format(**resolution)
        )
    if health["livetime_s"]:
        lines.append("live time {livetime_s:,.4g} s, at {event_rate_hz:.3g} Hz".format(**health))
    return lines


def all_clear(health: Entry) -> str:
    """What can be said if there are no `problems`."""
    if health["model_fits"] is None:
        return "nothing wrong found, but the tracks are too few to test the clocks and the model"
    return "no silent, noisy or mistimed string or module, and the model fits"


def _misfits(model: Entry) -> list[str]:
    if not USUAL_CHARGES_PE[0] <= model["faint_charge"] <= USUAL_CHARGES_PE[1]:
        return [
            f"a faint hit has the charge {model['faint_charge']:.3g}, so charges are not in "
            "photoelectrons. Divide them by that of one"
        ]
    found, fading = [], model["extra_fading"]
    if abs(fading) > _MOST_FADING + _FADING_SIGMAS * model["extra_fading_error"]:
        kind = "murkier" if fading > 0 else "clearer"
        found.append(
            f"the water is {kind}, as the light fades {abs(fading):.0%} "
            f"{'faster' if fading > 0 else 'slower'} with distance, and so energies are too "
            f"{'low' if fading > 0 else 'high'}. Describe it under [water] in a telescope file "
            "for --geometry, and run nemo-reco train"
        )
    if model["extra_jitter_ns"] > math.hypot(_MOST_JITTER_NS, model["allowed_jitter_ns"]):
        found.append(
            f"the timing is wider, by about {model['extra_jitter_ns']:.1f} ns. Run nemo-reco "
            "align, and then nemo-reco calibrate --no-truth"
        )
    return found


def _are_errors_too_small(resolution: Entry) -> bool:
    """Halves that agree too well prove nothing, since they share the biases of a bundle."""
    if not resolution:
        return False
    factor, error = resolution["error_factor"], resolution["error_factor_error"]
    return bool(factor > 1 + _TRUE_ERRORS + _ERROR_SIGMAS * error)


def _named(what: str, ids: list[int]) -> str:
    if len(ids) == 1:
        return f"{what} {ids[0]} is"
    listed = ", ".join([*map(str, ids[:_MOST_NAMED]), *["…"] * (len(ids) > _MOST_NAMED)])
    return f"{len(ids):,} {what}s ({listed}) are"
