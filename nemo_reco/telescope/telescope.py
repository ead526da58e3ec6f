"""From the keys of a telescope file to a detector that knows its module, water and site."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco._support.options import Options, key_name
from nemo_reco.telescope.designs import PLACES, Design, Listed, Strings, Towers, kind_of_design
from nemo_reco.telescope.equipment import equipped, usual_directions_deg
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.optical_module import OpticalModule, sensor_of
from nemo_reco.telescope.part import PRESETS, preset_keys
from nemo_reco.telescope.statement import PARTS, with_parts
from nemo_reco.telescope.trigger import Trigger
from nemo_reco.telescope.volume import floor_z_m
from nemo_reco.telescope.water import Water

BUNDLED = ("nemo", "arca", "orca", *PRESETS)
_KNOWN_MODULES = {"pmt10": (2, 3), "km3net": (2, 3, 31)}
"""The numbers of PMTs that a sensor's shipped response model is offered for."""
_SMALLEST_RADIUS_M = 0.15


class Description(NamedTuple):
    """What a telescope file says. Its sections are as they were given, or None."""

    design: Towers | Strings | Listed
    module: Any
    water: Any
    trigger: Any

    @classmethod
    def of(cls, stated: Mapping[str, Any]) -> "Description":
        sections = {key_name(key): stated[key] for key in stated if key_name(key) in PARTS}
        of_layout = {key: value for key, value in stated.items() if key_name(key) not in PARTS}
        design = kind_of_design(list(map(key_name, of_layout))).of(of_layout)
        return cls(design, *map(sections.get, PARTS))

    def detector(self, listed: Detector | None = None) -> Detector:
        """`listed` is the detector in the file that ``pmts`` names."""
        design = self.design
        if isinstance(design, Listed):
            assert listed is not None
            detector, module = self._from_listed(listed)
        else:
            detector, module = self._from_layout(design)
        site = design.located(detector.site)
        detector = replace(detector, site=site, name=design.name or detector.name)
        height_m = detector.position[:, 2].max() - floor_z_m(detector)
        if site and 0 < site.depth_m < height_m:
            cause = f"the detector is {height_m:,.0f} m high, in water {site.depth_m:,.0f} m deep"
            raise InputError(cause, "Correct 'depth_m' or the layout.")
        water = _section(Water, "water", self.water)
        if water and site and site.depth_m and "depth_m" not in water.model_fields_set:
            water = _at_depth(water, detector, site.depth_m)
        trigger = _section(Trigger, "trigger", self.trigger)
        return with_parts(detector, module=module, water=water, trigger=trigger)

    def _from_layout(self, design: Towers | Strings) -> tuple[Detector, OpticalModule | None]:
        module = self._module(design.sensor)
        sensor = sensor_of(module) if module else design.sensor
        usual = 2 if isinstance(design, Towers) else 31 if sensor == "km3net" else 3
        full = _with_directions(module or OpticalModule(like=sensor), design, usual)
        is_known = len(full.pmt_directions_deg) in _KNOWN_MODULES[sensor]
        bare, bearing = design.bare_modules()
        detector = equipped(bare, bearing, full)
        lowest = bare.position[bare.string_id == 0][:4]  # two storeys show all gaps
        gaps_m = np.linalg.norm(lowest[:, None] - lowest, axis=2)[np.triu_indices(len(lowest), 1)]
        size_m = 2 * max(math.dist(detector.position[0], lowest[0]), _SMALLEST_RADIUS_M)
        if np.any(gaps_m < size_m):
            cause = f"modules that are {size_m:.2g} m across are only {gaps_m.min():.2g} m apart"
            raise InputError(cause, "Give the spacings, 'bar_length_m' and 'radius_m' in metres.")
        return detector, module if is_known else full

    def _from_listed(self, listed: Detector) -> tuple[Detector, OpticalModule | None]:
        """A file that has only the modules' places gets their PMTs from the description."""
        if self.design.sensor:
            listed = replace(listed, sensor=self.design.sensor, sensor_is_inferred=False)
        module = self._module(listed.sensor)
        is_stated = module and "pmt_directions_deg" in module.model_fields_set
        if listed.direction.any() or len(np.unique(listed.module_id)) < len(listed):
            if is_stated or self.design.pmts_per_module:
                key = "pmt_directions_deg" if is_stated else "pmts_per_module"
                raise InputError(f"'pmts' lists single PMTs, so '{key}' cannot apply", "Drop it.")
        elif self.design.pmts_per_module or (module and module.pmt_directions_deg):
            module = _with_directions(module or OpticalModule(like=listed.sensor), self.design, 1)
            whole = equipped(listed, np.zeros(len(listed)), module)
            listed = replace(whole, site=listed.site, name=listed.name)
        return listed, module

    def _module(self, sensor: str) -> Any:
        given = self.module
        if isinstance(given, Mapping) and "like" not in map(key_name, given):
            given = {"like": sensor, **given}
        return _section(OpticalModule, "module", given)


def tower_detector(**changes: Any) -> Detector:
    """Build the NEMO detector, or a variation of it.

    Parameters
    ----------
    **changes : float, str, list or dict
        Keys of its telescope file: ``towers_x``, ``towers_y``, ``tower_spacing_m``, ``storeys``,
        ``storey_spacing_m``, ``bar_length_m`` and the others in docs/telescopes.md. ``module``,
        ``water`` and ``trigger`` are dictionaries, or an `OpticalModule`, `Water` and `Trigger`.

    Returns
    -------
    Detector
        Centred on the origin.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.tower_detector(towers_x=3, tower_spacing_m=100)
    <Detector: 1944 PMTs on 27 strings>
    """
    return _varied("nemo", "towers", changes)


def string_detector(**changes: Any) -> Detector:
    """Build a detector like one block of ARCA, or a variation of it.

    Parameters
    ----------
    **changes : float, str, list or dict
        Keys of its telescope file: ``strings``, ``grid``, ``string_spacing_m``, ``clusters_m``,
        ``modules``, ``latitude_deg`` and the others in docs/telescopes.md. ``module``, ``water``
        and ``trigger`` are dictionaries, or an `OpticalModule`, `Water` and `Trigger`.

    Returns
    -------
    Detector
        Standing on the sea floor at z = 0.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.string_detector(strings=7, modules=10)
    <Detector: 2170 PMTs on 7 strings>
    """
    return _varied("arca", "strings", changes)


def _varied(name: str, kind: str, changes: dict[str, Any]) -> Detector:
    stated, changes = dict(preset_keys(name)), {key_name(k): v for k, v in changes.items()}
    if "pmts" in changes:
        raise InputError("'pmts' is no variation of a layout", "Use read_detector.")
    for way in ({kind}, {f"{kind}_x", f"{kind}_y"}):
        others = {kind, f"{kind}_x", f"{kind}_y", PLACES} - way
        if others & set(changes):
            stated = {key: value for key, value in stated.items() if key not in way}
    if "latitude_deg" in changes:
        del stated["site"]
    if changes:
        stated["name"] = f"variation of {stated['name']}"
    return Description.of(stated | changes).detector()


def _section(kind: type[Options], name: str, given: Any) -> Any:
    if not isinstance(given, Mapping | kind | None):
        cure = f"Write [{name}], and under it {'its keys' if kind is Trigger else 'like = ...'}."
        raise InputError(f"'{name}' is a section, not a value", cure)
    try:
        return None if given is None else kind.of(given)
    except InputError as error:
        layout_keys = (f"'{key}'" for design in (Towers, Strings) for key in design.known_keys())
        is_astray = error.cause.startswith("unknown") and error.cause.endswith(tuple(layout_keys))
        cure = "Move it above the first section." if is_astray else error.cure
        raise InputError(error.cause, cure, place=f"[{name}]") from None


def _with_directions(module: OpticalModule, design: Design, usual: int) -> OpticalModule:
    directions, count = module.pmt_directions_deg, design.pmts_per_module
    if directions and count in (None, len(directions)):
        return module
    if "pmt_directions_deg" in module.model_fields_set:
        cause = f"'pmts_per_module' is {count}, but 'pmt_directions_deg' has {len(directions)}"
        raise InputError(cause, "Drop one.")
    return module.updated({"pmt_directions_deg": usual_directions_deg(count or usual)})


def _at_depth(water: Water, detector: Detector, floor_m: float) -> Water:
    """That of the detector's middle, to 100 m, which changes the index by 10⁻⁴."""
    heights = detector.position[:, 2]
    middle_m = (heights.min() + heights.max()) / 2 - floor_z_m(detector)
    return water.updated({"depth_m": max(round(floor_m - middle_m, -2), 0.0)})
