"""The PMTs of a detector: where they are, where they look and how they are grouped."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array, Columns, KeyLookup, vector_columns, vectors
from nemo_reco._support.errors import InputError, suggest
from nemo_reco._support.limits import MAX_PMTS, check_pmt_count
from nemo_reco._support.read_from import ReadFrom
from nemo_reco._support.units import as_numbers
from nemo_reco.telescope.optical_module import SENSORS, OpticalModule, sensor_of
from nemo_reco.telescope.site import Site
from nemo_reco.telescope.trigger import Trigger
from nemo_reco.telescope.water import Water

_SAME_MODULE_M = 1.5
_SAME_STRING_M = 15.0
_MULTI_PMT_MODULE = 5
_LEAST_KNOWN_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class Detector(ReadFrom):
    """A detector, with one row for each PMT. Make one with `from_arrays` or `read_detector`.

    Attributes
    ----------
    pmt_id, module_id, string_id : ndarray of int
        The ids of each PMT, and of its module and string.
    position : ndarray, shape (n, 3)
        In metres.
    direction : ndarray, shape (n, 3)
        Unit vectors along which the PMTs look; zero for one without orientation.
    enabled : ndarray of bool
        A disabled PMT's hits are left out, and it does not count as dark.
    sensor : str
        ``"pmt10"`` or ``"km3net"``: the module, or what that is like.
    sensor_is_inferred : bool
        Whether that was guessed from the size of the modules.
    is_complete : bool
        False if the PMTs are known only from their hits, so that silent ones are missing.
    medium : str
        ``"water"`` or ``"ice"``.
    known_share : float
        For a detector known only from its hits, the estimated share of its PMTs that are here.
    site : tuple or None
        If the detector file states it: ``latitude_deg``, ``longitude_deg``, the bearing of the y
        axis ``grid_bearing_deg``, and the sea floor's ``depth_m``.
    name : str
        A label for people, if the detector file gives one.
    module : OpticalModule or None
        If it is described. Otherwise that of the `sensor` is assumed.
    water : Water or None
        Likewise, or else that of Capo Passero.
    trigger : Trigger or None
        Likewise, or else the simulator's default.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.read_detector("nemo").position.shape
    (5832, 3)
    """

    pmt_id: Array
    position: Array
    direction: Array
    module_id: Array
    string_id: Array
    enabled: Array
    sensor: str
    sensor_is_inferred: bool = False
    is_complete: bool = True
    medium: str = "water"
    known_share: float = 1.0
    site: Site | None = None
    name: str = ""
    module: OpticalModule | None = None
    water: Water | None = None
    trigger: Trigger | None = None

    @classmethod
    def from_arrays(
        cls,
        position: ArrayLike,
        *,
        direction: ArrayLike | None = None,
        pmt_id: ArrayLike | None = None,
        module_id: ArrayLike | None = None,
        string_id: ArrayLike | None = None,
        enabled: ArrayLike | None = None,
        sensor: str | None = None,
        is_complete: bool = True,
        medium: str = "water",
        module: OpticalModule | Mapping[str, Any] | None = None,
        water: Water | Mapping[str, Any] | None = None,
        trigger: Trigger | Mapping[str, Any] | None = None,
    ) -> "Detector":
        """Make a checked detector from arrays with one row for each PMT.

        Parameters
        ----------
        position : array_like, shape (n, 3)
            In metres.
        direction : array_like, shape (n, 3), optional
            Where each PMT looks; by default it has no orientation.
        pmt_id : array_like of int, optional
            Unique; by default the row.
        module_id, string_id : array_like of int, optional
            By default PMTs within 1.5 m share a module, and those within 15 m in x and y a string.
        enabled : array_like of bool, optional
            By default all are.
        sensor : {"pmt10", "km3net"}, optional
            By default ``km3net`` if a module has five PMTs or more.
        is_complete : bool
            Whether these are all the PMTs, and not only those that were hit.
        medium : str
            ``"water"`` or ``"ice"``.
        module, water, trigger : OpticalModule, Water, Trigger or dict, optional
            As in a telescope file. The module decides the `sensor`, and adds no PMTs.

        Returns
        -------
        Detector

        Raises
        ------
        InputError
            If the shapes disagree, a position is not finite, or an id occurs twice.

        Examples
        --------
        >>> import nemo_reco
        >>> nemo_reco.Detector.from_arrays([[0, 0, 0], [0, 0, 36], [90, 0, 0]])
        <Detector: 3 PMTs on 2 strings>
        """
        xyz = _checked_positions(position)
        count = len(xyz)
        ids = np.arange(count) if pmt_id is None else _column("pmt_id", pmt_id, count)
        unique, repeats = np.unique(ids, return_counts=True)
        if len(unique) < count:
            raise InputError(f"PMT id {unique[repeats > 1][0]} occurs twice", "Ids must be unique.")
        if module_id is None or np.all(np.asarray(module_id) == -1):
            module_id = _group_by_distance(xyz, _SAME_MODULE_M)
        if string_id is None or np.all(np.asarray(string_id) == -1):
            string_id = _group_by_distance(xyz[:, :2], _SAME_STRING_M)
        modules = _column("module_id", module_id, count)
        if isinstance(module, Mapping):
            module = OpticalModule.of({"like": sensor or _infer_sensor(modules), **module})
        sensor = sensor_of(OpticalModule.of(module)) if module else sensor
        if sensor is not None and sensor not in SENSORS:
            raise InputError(f"unknown sensor '{sensor}'", suggest(sensor, SENSORS))
        return cls(
            pmt_id=ids,
            position=xyz,
            direction=_unit_directions(direction, count),
            module_id=modules,
            string_id=_column("string_id", string_id, count),
            enabled=np.full(count, True)
            if enabled is None
            else _column("enabled", enabled, count) != 0,
            sensor=sensor or _infer_sensor(modules),
            sensor_is_inferred=sensor is None,
            is_complete=is_complete,
            medium=_known_medium(medium),
            module=module,
            water=None if water is None else Water.of(water),
            trigger=None if trigger is None else Trigger.of(trigger),
        )

    def __len__(self) -> int:
        return len(self.pmt_id)

    def __repr__(self) -> str:
        return f"<Detector: {len(self)} PMTs on {len(np.unique(self.string_id))} strings>"

    def rows(self, pmt_id: Array) -> Array:
        """The row of each id, or -1 for one that the detector lacks."""
        table, first_id = self._row_by_id
        if (
            self.are_ids_rows
            and np.min(pmt_id, initial=0) >= 0
            and np.max(pmt_id, initial=0) < len(self)
        ):
            return np.asarray(pmt_id, np.int32)
        if table is not None:
            # The table's first and last entries are -1, and catch the ids that are out of range.
            return table.take(np.asarray(pmt_id, np.int64) - (first_id - 1), mode="clip")
        return self._lookup.rows(pmt_id).astype(np.int32)

    @cached_property
    def are_ids_rows(self) -> bool:
        return np.array_equal(self.pmt_id, np.arange(len(self)))

    @cached_property
    def _lookup(self) -> KeyLookup:
        return KeyLookup(self.pmt_id)

    @cached_property
    def _row_by_id(self) -> tuple[Array | None, int]:
        """A direct look-up table, where the ids are dense enough for one."""
        if not len(self) or int(self.pmt_id.max()) - int(self.pmt_id.min()) > 4 * MAX_PMTS:
            return None, 0
        first_id = int(self.pmt_id.min())
        table = np.full(int(self.pmt_id.max()) - first_id + 3, -1, np.int32)
        table[self.pmt_id - first_id + 1] = np.arange(len(self))
        return table, first_id


def detector_of(pmts: Columns, **others: Any) -> Detector:
    """From a table of PMTs. `others` are arguments of `from_arrays`, and beat its columns."""
    names = ("pmt_id", "module_id", "string_id", "enabled")
    given: dict[str, Any] = {name: pmts.get(name) for name in names}
    given["direction"] = vectors(pmts, "dir") if "dir_x" in pmts else None
    return Detector.from_arrays(vectors(pmts, "pos"), **given | others)


def pmt_columns(detector: Detector) -> Columns:
    """Its table of PMTs, but for their flags."""
    return {
        "pmt_id": detector.pmt_id,
        **vector_columns("pos", detector.position),
        **vector_columns("dir", detector.direction),
        "module_id": detector.module_id,
        "string_id": detector.string_id,
    }


def module_of(detector: Detector) -> OpticalModule:
    return detector.module or OpticalModule(like=detector.sensor)


def water_of(detector: Detector) -> Water:
    return detector.water or Water()


def module_size(detector: Detector) -> int:
    """The PMTs of its largest module."""
    return int(np.unique(detector.module_id, return_counts=True)[1].max(initial=0))


def knows_dark_pmts(detector: Detector) -> bool:
    """Well enough for an energy, which comes from the share of PMTs that stay dark."""
    return detector.is_complete or detector.known_share >= _LEAST_KNOWN_SHARE


def _known_medium(stated: str) -> str:
    """As in ``Water`` or ``sea water``."""
    for word, medium in {"ice": "ice", "water": "water", "sea": "water"}.items():
        if word in str(stated).lower():
            return medium
    raise InputError(f"the medium cannot be '{stated}'", "Give water or ice.")


def _checked_positions(position: ArrayLike) -> Array:
    xyz = np.ascontiguousarray(as_numbers(position, "m", "position"))
    if xyz.ndim != 2 or xyz.shape[1] != 3:
        raise InputError(f"PMT positions have shape {xyz.shape}", "Give one (x, y, z) row per PMT.")
    check_pmt_count(len(xyz))
    bad = np.flatnonzero(~np.isfinite(xyz).all(axis=1))
    if len(bad):
        raise InputError(f"the position of PMT row {bad[0]} is not finite", "Correct or remove it.")
    return xyz


def _column(name: str, values: ArrayLike, count: int) -> Array:
    column = np.asarray(values)
    if column.shape != (count,):
        raise InputError(f"{name} has shape {column.shape}, but there are {count} PMTs")
    if column.dtype.kind not in "biuf" or (column.dtype.kind == "f" and np.any(column % 1 != 0)):
        raise InputError(f"{name} must hold whole numbers")
    return column.astype(np.int64)


def _unit_directions(direction: ArrayLike | None, count: int) -> Array:
    if direction is None:
        return np.zeros((count, 3))
    axes = as_numbers(direction, "", "direction").copy()
    if axes.shape != (count, 3):
        raise InputError(f"PMT directions have shape {axes.shape}, but there are {count} PMTs")
    axes[~np.isfinite(axes).all(axis=1) | (axes == -1).all(axis=1)] = 0.0  # placeholders
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    # Unit vectors stay as they are, so that a detector survives being written and read.
    return axes / np.where((lengths == 0) | (abs(lengths - 1) < 1e-12), 1.0, lengths)


def _group_by_distance(points: Array, reach_m: float) -> Array:
    """Label the groups of points that are chained by steps shorter than `reach_m`."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    if not len(points):
        return np.zeros(0, np.int64)
    # Points in one small cell belong together anyway; pairing cells keeps the pairs few.
    cells, cell_of_point = np.unique(np.round(points * (8 / reach_m)), axis=0, return_inverse=True)
    first, second = KDTree(cells).query_pairs(8.0, output_type="ndarray").T
    links = coo_array((np.ones(len(first)), (first, second)), shape=(len(cells), len(cells)))
    return csgraph.connected_components(links, directed=False)[1][cell_of_point.ravel()]


def _infer_sensor(module_id: Array) -> str:
    sizes = np.unique(module_id, return_counts=True)[1]
    return "km3net" if len(sizes) and sizes.max() >= _MULTI_PMT_MODULE else "pmt10"
