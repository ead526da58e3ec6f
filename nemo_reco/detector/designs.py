"""Detectors of towers or strings, built from the few numbers of a geometry file."""

import math
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_PMTS
from nemo_reco._support.options import Options, key_name, option
from nemo_reco._support.resources import bundled
from nemo_reco.detector.geometry import SENSORS, Detector
from nemo_reco.detector.site import SITES

BUNDLED = ("nemo", "arca", "orca")
PLACES = "places_m"
_RINGS_DEG: dict[int, dict[float, Sequence[int]]] = {
    # Angles from straight up, with the bearings of the PMTs at each.
    31: {
        180.0: [0],
        **dict.fromkeys([148.2, 107.2, 56.3], range(30, 360, 60)),
        **dict.fromkeys([123.7, 72.8], range(0, 360, 60)),
    },
    3: {135.0: [0, 120, 240]},
    2: {180.0: [0], 90.0: [0]},
}
_MODULE_RADIUS_M = {31: 0.2, 3: 0.55, 2: 0.0}


@dataclass(frozen=True, kw_only=True)
class _Design(Options):
    name: str = option("", "a label for people")
    site: str = option("", "where on Earth it stands", choices=("", *SITES))
    grid: str = option("square", "seen from above", choices=("square", "hexagonal"))
    pmts_per_module: int | None = option(None, "2, 3 or 31", low=2, high=31)


@dataclass(frozen=True, kw_only=True)
class Towers(_Design):
    """Of horizontal bars, with a module at each end. They are centred on the origin."""

    sensor: str = option("pmt10", "the kind of PMT", choices=SENSORS)
    towers_x: int = option(1, "towers along x", low=1, high=1000)
    towers_y: int = option(1, "towers along y", low=1, high=1000)
    towers: int | None = option(None, "or so many in a round patch", low=1, high=100_000)
    tower_spacing_m: float = option(140.0, "between neighbouring towers", low=1, high=1e4)
    storeys: int = option(18, "storeys in a tower", low=1, high=1000)
    storey_spacing_m: float = option(40.0, "between storeys", low=0.1, high=1e3)
    bar_length_m: float = option(20.0, "between the two ends of a storey", low=0.1, high=1e3)
    storey_rotation_deg: float = option(90.0, "from one bar to the next", low=-360, high=360)

    def places_m(self) -> Array:
        return _grid(self.grid, self.towers_x, self.towers_y, self.towers) * self.tower_spacing_m

    def modules_of_one(self) -> tuple[Array, Array]:
        """Their places about its axis, and their bearings."""
        storey, end = np.indices((self.storeys, 2)).reshape(2, -1)
        bearing = np.radians(self.storey_rotation_deg * storey) + np.pi * end
        place = _directions(np.pi / 2, bearing) * self.bar_length_m / 2
        place[:, 2] = (storey - (self.storeys - 1) / 2) * self.storey_spacing_m
        return place, bearing


@dataclass(frozen=True, kw_only=True)
class Strings(_Design):
    """Vertical lines of modules, standing on the sea floor at z = 0."""

    sensor: str = option("km3net", "the kind of PMT", choices=SENSORS)
    strings_x: int = option(1, "strings along x", low=1, high=1000)
    strings_y: int = option(1, "strings along y", low=1, high=1000)
    strings: int | None = option(None, "or so many in a round patch", low=1, high=100_000)
    string_spacing_m: float = option(95.0, "between neighbouring strings", low=1, high=1e4)
    modules: int = option(18, "modules on a string", low=1, high=1000)
    module_spacing_m: float = option(36.0, "between modules", low=1, high=1e3)
    lowest_module_m: float = option(65.0, "above the sea floor", low=11, high=199)

    def places_m(self) -> Array:
        grid = _grid(self.grid, self.strings_x, self.strings_y, self.strings)
        return grid * self.string_spacing_m

    def modules_of_one(self) -> tuple[Array, Array]:
        height_m = self.lowest_module_m + self.module_spacing_m * np.arange(self.modules)
        return np.outer(height_m, [0, 0, 1]), np.zeros(self.modules)


def design_of(stated: Mapping[str, Any]) -> tuple[Towers | Strings, Array | None]:
    """From the keys of a geometry file; and the places, if it lists them."""
    keys = {key_name(key): key for key in stated}
    of_towers, of_strings = ({one.name for one in fields(kind)} for kind in (Towers, Strings))
    towers, strings = (
        sorted(set(keys) & own) for own in (of_towers - of_strings, of_strings - of_towers)
    )
    if towers and strings:
        cause = f"'{towers[0]}' describes towers, but '{strings[0]}' strings"
        raise InputError(cause, "Keep the keys of one kind.")
    counts = [
        key for key in keys if key.removesuffix("_x").removesuffix("_y") in ("towers", "strings")
    ]
    ways = {key[-2:] in ("_x", "_y") for key in counts}
    if len(ways) + (PLACES in keys) > 1:
        listed = ", ".join([*counts, *[PLACES] * (PLACES in keys)])
        raise InputError(f"the places are given in two ways ({listed})", "Keep one.")
    numbers = {key: value for key, value in stated.items() if key_name(key) != PLACES}
    is_of_strings = strings or (not towers and any("string" in key for key in keys))
    design = Strings.from_mapping(numbers) if is_of_strings else Towers.from_mapping(numbers)
    return design, _checked_places(stated[keys[PLACES]]) if PLACES in keys else None


def build(design: Towers | Strings, places_m: Array | None = None) -> Detector:
    places_m = design.places_m() if places_m is None else places_m
    (module_m, bearing), per_module = design.modules_of_one(), _pmts_per_module(design)
    count = len(places_m) * len(module_m) * per_module
    if count > MAX_PMTS:
        raise InputError(f"{count:,} PMTs are more than the limit of {MAX_PMTS:,}")
    rings = [(polar, turn) for polar, turns in _RINGS_DEG[per_module].items() for turn in turns]
    polar, turn = np.radians(rings).T
    string, module, pmt = np.indices((len(places_m), len(module_m), per_module)).reshape(3, -1)
    direction = _directions(polar[pmt], bearing[module] + turn[pmt])
    axis_m = np.column_stack([places_m, np.zeros(len(places_m))])
    detector = Detector.from_arrays(
        axis_m[string] + module_m[module] + _MODULE_RADIUS_M[per_module] * direction,
        direction=direction,
        module_id=np.arange(count) // per_module,
        string_id=string,
        sensor=design.sensor,
    )
    return replace(detector, site=SITES.get(design.site), name=design.name)


def tower_detector(**changes: Any) -> Detector:
    """Build the NEMO detector, or a variation of it.

    Parameters
    ----------
    **changes : float, str or list
        Keys of its geometry file: ``towers_x``, ``towers_y``, ``tower_spacing_m``, ``storeys``,
        ``storey_spacing_m``, ``bar_length_m``, ``sensor`` and the others in docs/formats.md.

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
    **changes : float, str or list
        Keys of its geometry file: ``strings``, ``grid``, ``string_spacing_m``, ``places_m``,
        ``modules``, ``module_spacing_m``, ``sensor`` and the others in docs/formats.md.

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
    stated = tomllib.loads(bundled(f"geometry/{name}.toml").read_text(encoding="utf-8"))
    changes = {key_name(key): value for key, value in changes.items()}
    for way in ({kind}, {f"{kind}_x", f"{kind}_y"}):
        others = {kind, f"{kind}_x", f"{kind}_y", PLACES} - way
        if others & set(changes):
            stated = {key: value for key, value in stated.items() if key not in way}
    if changes:
        stated["name"] = f"variation of {stated['name']}"
    return build(*design_of(stated | changes))


def _pmts_per_module(design: Towers | Strings) -> int:
    usual = 2 if isinstance(design, Towers) else 31 if design.sensor == "km3net" else 3
    count = design.pmts_per_module or usual
    if count not in _RINGS_DEG or (count == 31 and design.sensor != "km3net"):
        cure = "Give 2 as in NEMO, 3 as in ANTARES, or 31 with the sensor km3net."
        raise InputError(f"a module cannot have {count} PMTs of the kind {design.sensor}", cure)
    return count


def _grid(kind: str, along_x: int, along_y: int, in_round_patch: int | None) -> Array:
    """Points that are 1 from their neighbours, about the origin."""
    if in_round_patch:
        along_x = along_y = 2 * math.ceil(math.sqrt(in_round_patch)) + 1
    column, row = np.indices((along_x, along_y)).reshape(2, -1)
    x, y = column - (along_x - 1) / 2, row - (along_y - 1) / 2
    if kind == "hexagonal":
        x, y = x + (row - along_y // 2) % 2 / 2, y * math.sqrt(3) / 2
    nearest = np.argsort(np.hypot(x, y).round(9), kind="stable")[:in_round_patch]
    return np.column_stack([x, y])[np.sort(nearest)]


def _checked_places(given: Any) -> Array:
    cure = "Write it as [[x, y], [x, y], ...], in metres and with decimal points."
    try:
        places = np.array(given, float)
    except (TypeError, ValueError):
        places = np.zeros(0)
    if places.shape[1:] != (2,) or not np.isfinite(places).all():
        raise InputError(f"'{PLACES}' is not a list of pairs of numbers", cure)
    distinct, repeats = np.unique(places, axis=0, return_counts=True)
    if repeats.max() > 1:
        raise InputError(f"'{PLACES}' lists {distinct[repeats > 1][0].tolist()} twice", "Drop one.")
    return places


def _directions(polar: Array | float, bearing: Array) -> Array:
    flat, up = np.sin(polar), np.cos(polar) + 0 * bearing
    return np.column_stack([flat * np.cos(bearing), flat * np.sin(bearing), up]).round(15) + 0.0
