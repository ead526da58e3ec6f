"""A telescope's module, water and trigger as files store them, and in words."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from nemo_reco._support.stored import InFull, Stored
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.optical_module import OpticalModule, sensor_of
from nemo_reco.telescope.part import Part, assumed_keys, part_of_record, part_record
from nemo_reco.telescope.site import Site
from nemo_reco.telescope.trigger import Trigger
from nemo_reco.telescope.water import BLUE_NM, Water, medium_of

PARTS = ("module", "water", "trigger")


def _stored_as(kind: type[Part]) -> PlainValidator:
    return PlainValidator(
        lambda part: part if isinstance(part, kind) else part_of_record(kind, part)
    )


class Parts(Stored):
    """Those that a telescope states. Each is stored with a list of what it only assumes."""

    module: (
        Annotated[OpticalModule, _stored_as(OpticalModule), PlainSerializer(part_record)] | None
    ) = None
    water: Annotated[Water, _stored_as(Water), PlainSerializer(part_record)] | None = None
    trigger: InFull[Trigger] | None = None


def parts_of(owner: Detector | Parts) -> dict[str, Any]:
    """Those that are stated, by name."""
    return {name: part for name in PARTS if (part := getattr(owner, name))}


def with_parts(detector: Detector, **parts: Any) -> Detector:
    """With those of them that are not None. A module decides the sensor."""
    parts = {name: part for name, part in parts.items() if part is not None}
    if "module" in parts:
        parts |= {"sensor": sensor_of(parts["module"]), "sensor_is_inferred": False}
    return replace(detector, **parts) if parts else detector


def statement(owner: Detector | Parts, sensor: str) -> list[str]:
    """A line for each part, which says what was assumed."""
    module, water = owner.module or OpticalModule(like=sensor), owner.water or Water()
    lines = [
        f"module: {_module_text(module)}{_assumed_text(module)}",
        f"water: {_water_text(water)}{_assumed_text(water)}",
    ]
    return lines + ([trigger_text(owner.trigger)] if owner.trigger else [])


def trigger_text(trigger: Trigger) -> str:
    if not trigger.min_modules:
        return "trigger: none"
    return f"trigger: {trigger.min_modules} modules within {trigger.road_width_m:g} m of a muon"


def site_text(site: Site | None) -> str:
    words = []
    if site and np.isfinite(site.latitude_deg):
        words.append(f"latitude {site.latitude_deg:.3f}°, longitude {site.longitude_deg:.3f}°")
    if site and site.depth_m:
        words.append(f"floor at {site.depth_m:,.0f} m")
    return f"site: {', '.join(words) or 'not stated'}"


def _module_text(module: OpticalModule) -> str:
    window_ns = module.integration_ns
    return (
        f"PMTs of {1e4 * module.area_m2:.3g} cm², efficiency up to {np.max(module.efficiency):.0%},"
        f" {module.transit_time_spread_ns:.2g} ns of jitter, {module.singles_rate_hz / 1e3:.3g} kHz"
        f" of noise, {f'charge in {window_ns:g} ns' if window_ns else 'time over threshold'}"
    )


def _water_text(water: Water) -> str:
    medium = medium_of(water)
    return (
        f"absorption in {water.absorption_at(BLUE_NM):.3g} m and scattering in "
        f"{water.scattering_at(BLUE_NM):.3g} m at {BLUE_NM:g} nm, mean cosine "
        f"{water.mean_cosine:.2f}, indices {medium.phase_index} and {medium.group_index}"
    )


def _assumed_text(part: Part) -> str:
    nodes = ("wavelength_nm", "incidence_cosine")
    keys = [key for key in assumed_keys(part) if key not in nodes]
    if not part.model_fields_set:
        return f" (all assumed, as in {part.like})"
    return f" (assumed as in {part.like}: {', '.join(keys)})" if keys else ""
