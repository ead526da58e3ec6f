"""How often each module is hit in a whole run: the table ``modules`` of a result."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, places_in_groups
from nemo_reco.conditions.counting import early_part
from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.tables.events import Events, concatenate_columns, hit_arrays
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.layout import Layout

_SUMMED = ("n_hits", "n_early_hits", "early_ns")


class ModuleCounter(NamedTuple):
    """Of a detector's modules that have a PMT which is not disabled."""

    table: Columns
    row_of_pmt: Array

    @classmethod
    def of(cls, detector: Detector) -> "ModuleCounter":
        layout = Layout.of(detector)
        row = np.searchsorted(layout.module_id, detector.module_id)
        n_pmts = np.bincount(row[detector.enabled], minlength=len(layout.module_id))
        table = {
            "module_id": layout.module_id,
            "string_id": layout.string_id,
            "floor": 1 + places_in_groups(layout.string_id, layout.position[:, 2].round(1)),
            "n_pmts": n_pmts,
        }
        row = np.where(n_pmts > 0, np.cumsum(n_pmts > 0), 0)[row].astype(np.uint32)
        return cls({name: column[n_pmts > 0] for name, column in table.items()}, row)

    def counted(self, events: Events) -> Columns:
        counts = np.zeros((len(self.table["n_pmts"]) + 1, 2), np.int64)  # the first row is waste
        pmt, time, _, offsets = hit_arrays(events)
        early_ns = np.full(len(counts) - 1, _count(pmt, time, offsets, self.row_of_pmt, counts))
        return with_rates(self.table | dict(zip(_SUMMED, [*counts[1:].T, early_ns], strict=True)))


@lean_kernel
def _count(pmt: Array, time: Array, offsets: Array, row_of_pmt: Array, counts: Array) -> int:
    """Return the time in which the early hits were counted."""
    total_ns = 0
    for event in range(len(offsets) - 1):
        rows = slice(offsets[event], offsets[event + 1])
        pmts, times = pmt[rows], time[rows]
        first_ns, early_ns = early_part(times)
        for hit in range(len(pmts)):
            row = row_of_pmt[np.uint32(pmts[hit])]
            counts[row, 0] += 1
            counts[row, 1] += 0.0 < times[hit] - first_ns < early_ns
        total_ns += early_ns
    return total_ns


def with_rates(modules: Columns) -> Columns:
    with np.errstate(invalid="ignore"):
        return modules | {"rate_hz": 1e9 * modules["n_early_hits"] / modules["early_ns"]}


def pooled_modules(tables: Iterable[Columns]) -> Columns:
    """By module id. Empty tables are passed over."""
    total: Columns = {}
    for table in filter(None, tables):
        both = concatenate_columns([total, table]) if total else table
        _, first, row = np.unique(both["module_id"], return_index=True, return_inverse=True)
        total = {name: column[first] for name, column in both.items()}
        total |= {name: np.bincount(row, both[name]).astype(np.int64) for name in _SUMMED}
    return total and with_rates(total)
