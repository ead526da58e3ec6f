"""The response model for a telescope: the user's, a shipped one, or the nearest of those with the
light of its own module and water."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.io.model_file import default_model, shipped_path
from nemo_reco.response.model import ResponseModel
from nemo_reco.tables.provenance import IN_MEMORY, ModelRecord
from nemo_reco.telescope.geometry import Detector, knows_dark_pmts, module_of, module_size, water_of
from nemo_reco.telescope.optical_module import SENSORS, OpticalModule, sensor_of
from nemo_reco.telescope.part import PRESETS, part_record
from nemo_reco.telescope.water import BLUE_NM, Water

_NOT_OF_THE_RESPONSE = ("like", "assumed", "depth_m", "large_hit_pe", "coincidence_window_ns")
_DARKEST = -30.0
_NOT_OF_THE_LIGHT = ("pmt_directions_deg", "radius_m", "singles_rate_hz", "coincidence_rates_hz")
_USUAL_SIZES = (2, 31)
_WITHHELD = {
    "module": "energies are NaN: the module is not known, and is neither NEMO's nor KM3NeT's. "
    "Describe it in a telescope file, and give that with --geometry",
    "medium": "nothing is selected and energies are NaN: the detector is in ice, and the model is "
    "for water. Make one with nemo-reco calibrate, from a simulation of that ice. If it is water, "
    "name no columns dom_x and dom_time",
}


def model_for(
    detector: Detector, given: ResponseModel | None, source: object = ""
) -> ResponseModel:
    """Refuse a model of another telescope. Where none fits, the nearest is marked as `guessed`, and
    then gives no energies."""
    if given:
        _check_is_for(given, detector, None if source in ("", IN_MEMORY) else str(source))
    model = given or untrained_model(detector)
    if detector.medium != "water" and model.provenance.get("medium") != detector.medium:
        return _guessing(model, "medium")
    if not given and knows_dark_pmts(detector) and not _is_module_known(detector):
        return _guessing(model, "module")
    return model


def made_for(detector: Detector, base: ResponseModel, has_truth: bool) -> dict[str, Any]:
    """For the record of a model that was calibrated on this detector's events."""
    record: dict[str, Any] = {"medium": detector.medium}
    if detector.module or detector.water:
        record["telescope"] = optics_of(detector)
    elif detector.is_complete and not _is_module_known(detector):
        record["pmts_per_module"] = module_size(detector)
    if not has_truth and "guessed" in base.provenance:
        record["guessed"] = base.provenance["guessed"]
    return record


def _check_is_for(model: ResponseModel, detector: Detector, file: str | None) -> None:
    usual = _optics(OpticalModule(like=model.sensor), Water())
    theirs, ours = model.provenance.get("telescope", usual), optics_of(detector)
    differences = [
        f"the {part}'s {key}"
        for part in ours
        for key, value in ours[part].items()
        if key not in _NOT_OF_THE_LIGHT and theirs[part].get(key, value) != value
    ]
    n_pmts = len(theirs["module"].get("pmt_directions_deg") or ())
    size = module_size(detector)
    if model.provenance.get("medium") == "ice" != detector.medium:
        cause = "the model is for ice, and not for water"
    elif model.sensor != detector.sensor:
        cause = f"the model is for the sensor '{model.sensor}', and not for '{detector.sensor}'"
    elif differences and (_is_module_known(detector) or n_pmts != size):
        cause = f"the model is for another module or water ({differences[0]} differs)"
    elif detector.is_complete and model.provenance.get("pmts_per_module", size) != size:
        cause = f"the model is for modules of {model.provenance['pmts_per_module']} PMTs"
    else:
        return
    cure = "Leave it out, or train one for this telescope. If it is the right one, give the "
    raise InputError(cause, f"{cure}telescope file that it was made for with --geometry.", file)


def _is_module_known(detector: Detector) -> bool:
    """Stated, or with as many PMTs as NEMO's or KM3NeT's."""
    is_stated = detector.module or (detector.is_complete and not detector.sensor_is_inferred)
    return bool(is_stated) or module_size(detector) in _USUAL_SIZES


@cache
def _guessing(model: ResponseModel, what: str) -> ResponseModel:
    return replace(model, provenance=model.provenance | {"guessed": what})


def untrained_model(detector: Detector) -> ResponseModel:
    if not (detector.module or detector.water):
        return default_model(detector.sensor)
    return _shipped_or_adapted(module_of(detector), water_of(detector))


def optics_of(detector: Detector) -> dict[str, Any]:
    """What a model's record keeps of the telescope that it was made for."""
    return _optics(module_of(detector), water_of(detector))


def withheld(model_records: list[ModelRecord]) -> list[str]:
    return [*dict.fromkeys(_WITHHELD[model.guessed] for model in model_records if model.guessed)]


def advice(model_records: list[ModelRecord]) -> list[str]:
    return [f"model: {why}" for why in withheld(model_records)] + [
        f"model: that of {name}, with the light of this module and water. Its errors are not made "
        "for this telescope: nemo-reco train would do better"
        for name in dict.fromkeys(record.adapted_from for record in model_records)
        if name
    ]


def _optics(module: OpticalModule, water: Water) -> dict[str, Any]:
    return {
        name: {k: v for k, v in part_record(part).items() if k not in _NOT_OF_THE_RESPONSE}
        for name, part in [("module", module), ("water", water)]
    }


@cache
def _shipped_or_adapted(module: OpticalModule, water: Water) -> ResponseModel:
    shipped = {name: (OpticalModule(like=name), Water()) for name in SENSORS}
    shipped |= {name: (OpticalModule(like=name), Water(like=name)) for name in PRESETS}
    # A preset's first training starts from another model.
    shipped = {name: parts for name, parts in shipped.items() if shipped_path(name).is_file()}
    for name, parts in shipped.items():
        if _optics(*parts) == _optics(module, water):
            return default_model(name)
    wanted = _traits(module, water)
    name = min(shipped, key=lambda name: abs(_traits(*shipped[name]) - wanted).sum())
    return _adapted(name, shipped[name], module, water)


def _traits(module: OpticalModule, water: Water) -> Array:
    """What shapes the arrival times and the charges, each on a scale where 1 is a lot."""
    diffusion_m = water.scattering_at(BLUE_NM) / (1 - water.mean_cosine)
    sizes = [
        water.absorption_at(BLUE_NM),
        min(diffusion_m, 1e3),
        module.area_m2,
        1 + module.transit_time_spread_ns,
    ]
    return np.append(np.log(np.array(sizes, float)), module.integration_ns > 0)


def _adapted(
    name: str, made_for: tuple[OpticalModule, Water], module: OpticalModule, water: Water
) -> ResponseModel:
    """The light changes as it does in the photon Monte Carlo. So a brightness keeps its meaning,
    and with it the energy scale."""
    from nemo_reco.simulation.expected_light import log_light  # which few runs need

    base = default_model(name)
    line, point = np.subtract(log_light(module, water), log_light(*made_for))
    vertex = base.vertex
    return replace(
        base,
        sensor=sensor_of(module),
        noise_rate_hz=module.singles_rate_hz or base.noise_rate_hz,
        log_light=np.maximum(base.log_light + line, _DARKEST).round(3),
        vertex=vertex._replace(log_light=np.maximum(vertex.log_light + point, _DARKEST).round(3)),
        provenance=base.provenance | {"adapted_from": name, "telescope": _optics(module, water)},
    )
