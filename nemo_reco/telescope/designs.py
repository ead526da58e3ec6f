"""The layouts of a telescope file: towers, strings, or the PMTs of another file."""

import math
from itertools import combinations

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import check_pmt_count
from nemo_reco._support.options import Numbers, Options, option, series
from nemo_reco.telescope.equipment import directions
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.optical_module import MOST_PMTS, SENSORS, OpticalModule
from nemo_reco.telescope.site import SITES, Site
from nemo_reco.telescope.water import Water

PLACES = "places_m"
_FARTHEST_M, _WIDEST_GAP_M = 1e8, 1e4
_LEAST_GAP_M = 2.0  # between strings that are placed by hand


class Design(Options):
    name: str = option("", "a label for people")
    site: str = option("", "where on Earth it stands", choices=("", *SITES))
    latitude_deg: float | None = option(None, "north", low=-90, high=90)
    longitude_deg: float | None = option(None, "east", low=-180, high=360)
    grid_bearing_deg: float | None = option(None, "of y, east of north", low=-360, high=360)
    depth_m: float | None = option(None, "of the floor", low=100, high=11_000)
    sensor: str = option("", "the kind of PMT", choices=("", *SENSORS))
    pmts_per_module: int | None = option(None, "in their usual directions", low=1, high=MOST_PMTS)

    def located(self, known: Site | None) -> Site | None:
        """`known` is that of a detector file. A depth alone leaves the latitude NaN."""
        stated = {key: getattr(self, key) for key in Site._fields if getattr(self, key) is not None}
        known = SITES.get(self.site, known)
        if ("latitude_deg" in stated) != ("longitude_deg" in stated):
            raise InputError(
                "there is only one of 'latitude_deg' and 'longitude_deg'", "Give both."
            )
        return (known or Site(np.nan, np.nan, 0.0, 0.0))._replace(**stated) if stated else known

    @classmethod
    def known_keys(cls) -> list[str]:
        parts: dict[str, type[Options]] = {"module": OpticalModule, "water": Water}
        inner = [f"{name}.{key}" for name, kind in parts.items() for key in kind.model_fields]
        return [*dict.fromkeys([*super().known_keys(), "pmts", *parts, "trigger"]), *inner]


class Listed(Design):
    pmts: str = option("", "a detector file; its path counts from this one's folder")


class _Regular(Design):
    grid: str = option("square", "seen from above", choices=("square", "hexagonal", "penrose"))
    places_m: Numbers = series(
        "x and y of each", low=-_FARTHEST_M, high=_FARTHEST_M, are_pairs=True
    )
    clusters_m: Numbers = series(
        "x and y of copies", low=-_FARTHEST_M, high=_FARTHEST_M, are_pairs=True
    )

    def _placed(
        self, counts: tuple[int, int, int | None], spacing_m: float, modules_m: Array
    ) -> Detector:
        """A row for each module. `modules_m` has those of a string or tower, about its axis."""
        if self.places_m is not None:
            places_m = _pairs(self.places_m, PLACES)
        elif counts[2]:
            places_m = _round_patch(self.grid, counts[2]) * spacing_m
        elif self.grid == "penrose":
            raise InputError("the 'grid' penrose has no rows", "Give the number in a round patch.")
        else:
            places_m = _rectangle(self.grid, *counts[:2]) * spacing_m
        centres_m = _pairs([0.0, 0.0] if self.clusters_m is None else self.clusters_m, "clusters_m")
        check_pmt_count(len(centres_m) * len(places_m) * len(modules_m))
        bar_m = 2 * np.hypot(*modules_m[:, :2].T).max()
        if self.places_m is not None:
            _check_places(places_m, max(bar_m, _LEAST_GAP_M))
        elif len(places_m) > 1 and spacing_m * (0.62 if self.grid == "penrose" else 1) <= bar_m:
            cause = f"bars of {bar_m:g} m meet those of the next tower"
            raise InputError(cause, "Widen 'tower_spacing_m', or shorten 'bar_length_m'.")
        _check_clusters(centres_m, places_m, max(bar_m, _LEAST_GAP_M))
        places_m = (centres_m[:, None] + places_m).reshape(-1, 2)
        string, module = np.indices((len(places_m), len(modules_m))).reshape(2, -1)
        return Detector.from_arrays(
            np.pad(places_m, [(0, 0), (0, 1)])[string] + modules_m[module],
            module_id=np.arange(len(string)),
            string_id=string,
            sensor=self.sensor,
        )


class Towers(_Regular):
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

    def bare_modules(self) -> tuple[Detector, Array]:
        """A row for each module, and their bearings."""
        storey, end = np.indices((self.storeys, 2)).reshape(2, -1)
        bearing = np.radians(self.storey_rotation_deg * storey) + np.pi * end
        place = directions(np.pi / 2, bearing) * self.bar_length_m / 2
        place[:, 2] = (storey - (self.storeys - 1) / 2) * self.storey_spacing_m
        bare = self._placed(
            (self.towers_x, self.towers_y, self.towers), self.tower_spacing_m, place
        )
        return bare, np.resize(bearing, len(bare))


class Strings(_Regular):
    """Vertical lines of modules, standing on the sea floor at z = 0."""

    sensor: str = option("km3net", "the kind of PMT", choices=SENSORS)
    strings_x: int = option(1, "strings along x", low=1, high=1000)
    strings_y: int = option(1, "strings along y", low=1, high=1000)
    strings: int | None = option(None, "or so many in a round patch", low=1, high=100_000)
    string_spacing_m: float = option(95.0, "between neighbouring strings", low=1, high=1e4)
    modules: int = option(18, "modules on a string", low=1, high=1000)
    module_spacing_m: float = option(36.0, "between modules", low=1, high=1e3)
    lowest_module_m: float = option(65.0, "above the sea floor", low=11, high=199)

    def bare_modules(self) -> tuple[Detector, Array]:
        height_m = self.lowest_module_m + self.module_spacing_m * np.arange(self.modules)
        counts = self.strings_x, self.strings_y, self.strings
        bare = self._placed(counts, self.string_spacing_m, np.outer(height_m, [0, 0, 1]))
        return bare, np.zeros(len(bare))


def kind_of_design(keys: list[str]) -> type[Towers | Strings | Listed]:
    """That which these keys of a telescope file describe."""
    common, of_towers, of_strings = (set(kind.model_fields) for kind in (Design, Towers, Strings))
    towers, strings = (
        sorted(set(keys) & of_kind) for of_kind in (of_towers - of_strings, of_strings - of_towers)
    )
    if towers and strings:
        cause = f"'{towers[0]}' describes towers, but '{strings[0]}' strings"
        raise InputError(cause, "Keep the keys of one kind.")
    if "pmts" in keys:
        if regular := sorted(set(keys) & (of_towers | of_strings) - common):
            raise InputError(f"'pmts' gives the layout, and so does '{regular[0]}'", "Keep one.")
        return Listed
    counts = [k for k in keys if k.removesuffix("_x").removesuffix("_y") in ("towers", "strings")]
    if len({key[-2:] in ("_x", "_y") for key in counts}) + (PLACES in keys) > 1:
        listed = ", ".join([*counts, *[PLACES] * (PLACES in keys)])
        raise InputError(f"the places are given in two ways ({listed})", "Keep one.")
    return Strings if strings or (not towers and any("string" in key for key in keys)) else Towers


def _pairs(numbers: object, key: str) -> Array:
    if not len(places_m := np.array(numbers, float).reshape(-1, 2)):
        raise InputError(f"'{key}' is empty", "Write it as [[x, y], [x, y], ...].")
    return places_m


def _check_places(places_m: Array, least_m: float) -> None:
    from scipy.spatial import KDTree

    gaps_m, rows = KDTree(places_m).query(places_m, k=2)
    gaps_m = gaps_m[:, 1]
    if gaps_m.min() <= least_m:
        one, other = places_m[np.sort(rows[gaps_m.argmin()])].tolist()
        if one == other:
            raise InputError(f"'{PLACES}' lists {one} twice", "Drop one.")
        cause = f"the '{PLACES}' {one} and {other} are only {gaps_m.min():.3g} m apart"
        raise InputError(cause, f"Give them in metres, and leave over {least_m:g} m.")
    if _WIDEST_GAP_M < (usual_m := np.median(gaps_m)) < np.inf:
        raise InputError(f"the '{PLACES}' are {usual_m:,.0f} m apart", "Give them in metres.")


def _check_clusters(centres_m: Array, places_m: Array, least_m: float) -> None:
    """Two are apart if some line runs between them, with room to spare."""
    angles = np.radians(np.arange(360))
    axes = np.array([np.cos(angles), np.sin(angles)])
    width_m = np.ptp(places_m @ axes, axis=0)
    for row, centre_m in enumerate(centres_m):
        room_m = ((centres_m[:row] - centre_m) @ axes - width_m).max(axis=1)
        if np.any(room_m <= least_m):
            other_m = centres_m[room_m.argmin()]
            if np.array_equal(other_m, centre_m):
                raise InputError(f"'clusters_m' lists {centre_m.tolist()} twice", "Drop one.")
            cause = f"the clusters at {other_m.tolist()} and {centre_m.tolist()} overlap"
            cure = f"Give 'clusters_m' in metres. Each cluster is {width_m.max():,.0f} m across."
            raise InputError(cause, cure)


def _rectangle(kind: str, along_x: int, along_y: int) -> Array:
    """Here and in the other grids, neighbours are 1 apart, about the origin."""
    column, row = np.indices((along_x, along_y)).reshape(2, -1)
    x, y = column - (along_x - 1) / 2, row - (along_y - 1) / 2
    if kind == "hexagonal":
        x, y = x + (row - along_y // 2) % 2 / 2, y * math.sqrt(3) / 2
    return np.column_stack([x, y])


def _round_patch(kind: str, count: int) -> Array:
    reach = math.ceil(math.sqrt(count))
    places = _penrose(reach) if kind == "penrose" else _rectangle(kind, *2 * [2 * reach + 1])
    return places[np.sort(np.argsort(np.hypot(*places.T).round(9), kind="stable")[:count])]


def _penrose(reach: int) -> Array:
    """The corners of rhombs, one for each crossing of five sets of lines. The thin ones are 0.62
    across. De Bruijn, "Algebraic theory of Penrose's non-periodic tilings of the plane"."""
    angles, shift = 0.4 * np.pi * np.arange(5), 0.2
    axes, corners = np.column_stack([np.cos(angles), np.sin(angles)]), []
    lines = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
    for pair in map(list, combinations(range(5), 2)):
        crossings = np.linalg.solve(axes[pair], (lines - shift).T).T
        strips = np.ceil(crossings @ axes.T + shift).astype(int)
        for side in np.ndindex(2, 2):
            strips[:, pair] = lines + side
            corners.append(strips.copy())
    return np.asarray((np.unique(np.concatenate(corners), axis=0) @ axes).round(12) + 0.0)
