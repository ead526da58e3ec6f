"""The detector and its water as the reconstruction's kernels see them."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.lanes import Block, Lanes, maximum, new_table, sqrt
from nemo_reco.kernels.quantities import quantities
from nemo_reco.kernels.vectors import Vector, dot, vector_at
from nemo_reco.telescope.cherenkov import Medium
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.modules import Modules, Strings


@quantities
class Module:
    """A table of modules."""

    X = 0
    Y = 1
    Z = 2
    STRING = 3
    HEIGHT = 4  # from 0 at the bottom of its string to 1 at the top
    EFFICIENCY = 5  # the mean of its PMTs'. The next two weight each PMT by its own.
    MEAN_FACING = 6  # the mean of its PMTs' `facing`, in `N_FACING` numbers
    FACING_SPREAD = 10  # the covariance of their directions, packed in six


N_FACING = 4
_UNORIENTED_INCIDENCE = 0.3  # the cosine that stands in for that of a PMT without a direction


class Optics(NamedTuple):
    group_index: float
    kappa: float
    sin_cherenkov: float
    cot_cherenkov: float


class DetectorTables(NamedTuple):
    """Working PMTs, string after string and module after module. A PMT's row is its *slot*."""

    modules: Array
    first_slots: Array
    """Of each module, and the end of the last."""
    facing: Array
    """Each PMT's direction, and the cosine of incidence to add if it has none."""
    efficiency: Array
    """Of each PMT, over the one that the response model has."""
    optics: Optics

    @property
    def module_string(self) -> Array:
        return self.modules[Module.STRING, : len(self.first_slots) - 1].astype(np.int64)


class DetectorIndex(NamedTuple):
    """The tables, and how the detector's rows map onto them."""

    tables: DetectorTables
    origin: Array
    """The detector's centre in its own coordinates. Positions in kernels count from it."""
    position: Array
    slot_of_pmt: Array
    module_of_pmt: Array
    """Both are −1 for a disabled PMT."""

    @classmethod
    def of(
        cls, detector: Detector, medium: Medium, efficiency: Array | None = None
    ) -> "DetectorIndex":
        modules, strings = Modules.of(detector), Strings.of(detector)
        origin = np.median(modules.centre, axis=0) if len(modules.centre) else np.zeros(3)
        # Neighbours in a table are then neighbours in the water, and are skipped together.
        leads = modules.pmts[modules.start[:-1]]
        _, first, string = np.unique(strings.of_pmt[leads], return_index=True, return_inverse=True)
        order = np.argsort(first[string], kind="stable")
        module_of_pmt = np.append(np.argsort(order), -1)[modules.of_pmt].astype(np.int32)
        pmts = modules.pmts[np.argsort(module_of_pmt[modules.pmts], kind="stable")]
        slot_of_pmt = np.full(len(detector), -1, np.int32)
        slot_of_pmt[pmts] = np.arange(len(pmts))

        direction = detector.direction[pmts].T
        facing = np.vstack([direction, _UNORIENTED_INCIDENCE * ~direction.any(axis=0)])
        places = [*(modules.centre - origin).T, strings.of_pmt[leads], strings.height[leads]]
        efficiency = np.ones(len(pmts)) if efficiency is None else efficiency[pmts]
        moments = _moments(facing, efficiency, module_of_pmt[pmts])
        tables = DetectorTables(
            _table([*(values[order] for values in places), *moments]),
            np.append(0, np.cumsum(np.diff(modules.start)[order])),
            _table(list(facing)),
            _table([efficiency])[0],
            Optics(medium.group_index, medium.kappa, medium.sin_angle, medium.cot_angle),
        )
        position = (detector.position - origin).astype(np.float32)
        return cls(tables, origin, position, slot_of_pmt, module_of_pmt)

    @property
    def leading_pmts(self) -> Array:
        """A row of the detector for each module."""
        rows, leading = np.flatnonzero(self.module_of_pmt >= 0), self.tables.first_slots[1:].copy()
        leading[self.module_of_pmt[rows]] = rows
        return leading

    def moved(self, shift_m: Array) -> "DetectorIndex":
        """By this, for each PMT."""
        modules, position = self.tables.modules.copy(), (self.position + shift_m).astype(np.float32)
        modules[: Module.STRING, : len(self.tables.first_slots) - 1] += shift_m[self.leading_pmts].T
        return self._replace(tables=self.tables._replace(modules=modules), position=position)


def _moments(facing: Array, efficiency: Array, module: Array) -> list[Array]:
    summed = np.bincount(module, efficiency)

    def mean(values: Array) -> Array:
        return np.asarray(np.bincount(module, efficiency * values) / summed)

    means = [mean(values) for values in facing]
    pairs = zip(*np.triu_indices(3), strict=True)
    spreads = [mean(facing[i] * facing[j]) - means[i] * means[j] for i, j in pairs]
    return [summed / np.bincount(module), *means, *spreads]


def _table(quantities: list[Array]) -> Array:
    table = new_table(len(quantities), len(quantities[0]))
    table[:, : len(quantities[0])] = quantities
    return table


@inline
def incidence(table: Array, facing: int, rows: Block, back: Vector) -> Lanes:
    """The cosine between PMTs' axes and the way back along the light; 1 is head-on."""
    return dot(vector_at(table, facing, rows), back) + table[facing + 3, rows]


@inline
def module_incidence(modules: Array, rows: Block, back: Vector) -> tuple[Lanes, Lanes]:
    """The mean and the standard deviation of that among a module's PMTs."""
    xx, xy, xz = vector_at(modules, Module.FACING_SPREAD, rows)
    yy, yz, zz = vector_at(modules, Module.FACING_SPREAD + 3, rows)
    spread = dot((xx, xy, xz), back), dot((xy, yy, yz), back), dot((xz, yz, zz), back)
    return incidence(modules, Module.MEAN_FACING, rows, back), sqrt(maximum(dot(spread, back), 0.0))
