"""The response model for a telescope: the user's, a shipped one, or the nearest of those with the
light of its own module and water."""

import logging
import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputWarning
from nemo_reco.io.model_file import default_model, shipped_path
from nemo_reco.response.model import ResponseModel
from nemo_reco.tables.provenance import IN_MEMORY, ModelRecord
from nemo_reco.telescope.geometry import Detector, module_of, water_of
from nemo_reco.telescope.optical_module import SENSORS, OpticalModule, sensor_of
from nemo_reco.telescope.part import PRESETS, part_record
from nemo_reco.telescope.water import BLUE_NM, Water

_NOT_OF_THE_RESPONSE = ("like", "assumed", "depth_m", "large_hit_pe", "coincidence_window_ns")
_DARKEST = -30.0
_log = logging.getLogger("nemo_reco")


def model_for(
    detector: Detector, given: ResponseModel | None, source: object = ""
) -> ResponseModel:
    prefix = f"{source}: " if source and source != IN_MEMORY else ""
    if detector.sensor_is_inferred:
        message = "%sThe sensor kind is not recorded; inferred '%s' from the geometry."
        _log.info(message, prefix, detector.sensor)
    if given is None:
        return untrained_model(detector)
    made_for = given.provenance.get("telescope")
    if given.sensor != detector.sensor:
        cause = f"the model is for '{given.sensor}', but the sensor is '{detector.sensor}'"
        warnings.warn(prefix + cause, InputWarning, stacklevel=4)
    elif (detector.module or detector.water) and made_for not in (None, optics_of(detector)):
        cause = "the model was made for another module or water than the telescope states"
        warnings.warn(prefix + cause, InputWarning, stacklevel=4)
    return given


def untrained_model(detector: Detector) -> ResponseModel:
    if not (detector.module or detector.water):
        return default_model(detector.sensor)
    return _shipped_or_adapted(module_of(detector), water_of(detector))


def optics_of(detector: Detector) -> dict[str, Any]:
    """What a model's record keeps of the telescope that it was made for."""
    return _optics(module_of(detector), water_of(detector))


def advice(model_records: list[ModelRecord]) -> list[str]:
    return [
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
