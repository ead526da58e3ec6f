"""How often each module is hit, and which are silent or noisy."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.tables.events import Events, concatenate_columns
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.layout import Layout

_EARLY_SHARE = 0.2
"""So much of an event comes before its particle, and so shows the noise."""
_LONGEST_NS = 1e5
"""A longer event is taken to have a stray hit, and does not count for the rate."""
_LOW_QUANTILE = 0.05
"""Of the counts: what a working module or PMT is expected to have at the least."""
_FALSE_ALARMS = 0.01
"""The expected number that are called silent by chance."""
_NOISY_EARLY = 3.0
"""A noisy module has so many times the median rate before the particle comes,"""
_NOISY_OVERALL = 2.0
"""and so many times the median number of hits,"""
_NOISY_SIGMAS = 6.0
"""and exceeds both by so many standard deviations."""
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
            "floor": _floors(layout),
            "n_pmts": n_pmts,
        }
        row = np.where(n_pmts > 0, np.cumsum(n_pmts > 0), 0)[row]
        return cls({name: column[n_pmts > 0] for name, column in table.items()}, row)

    def counted(self, events: Events) -> Columns:
        counts = np.zeros((len(self.table["n_pmts"]) + 1, 2), np.int64)  # the first row is waste
        pmt, time, offsets = (
            np.require(values, kind, ["C", "W"])
            for values, kind in [(events.pmt, "i4"), (events.time, "f8"), (events.offsets, "i8")]
        )
        early_ns = np.full(len(counts) - 1, _count(pmt, time, offsets, self.row_of_pmt, counts))
        return with_rates(self.table | dict(zip(_SUMMED, [*counts[1:].T, early_ns], strict=True)))


@lean_kernel
def _count(pmt: Array, time: Array, offsets: Array, row_of_pmt: Array, counts: Array) -> int:
    """Return the time in which the early hits were counted."""
    total_ns = 0
    for event in range(len(offsets) - 1):
        first_ns, last_ns = math.inf, -math.inf
        for hit in range(offsets[event], offsets[event + 1]):
            first_ns, last_ns = min(first_ns, time[hit]), max(last_ns, time[hit])
        early_ns = (
            int(_EARLY_SHARE * (last_ns - first_ns)) if 0 < last_ns - first_ns < _LONGEST_NS else 0
        )
        for hit in range(offsets[event], offsets[event + 1]):
            counts[row_of_pmt[pmt[hit]], 0] += 1
            counts[row_of_pmt[pmt[hit]], 1] += 0.0 < time[hit] - first_ns < early_ns
        total_ns += early_ns
    return total_ns


def _floors(layout: Layout) -> Array:
    """From 1 at the bottom of each string."""
    order = np.lexsort([layout.position[:, 2].round(1), layout.string_id])
    floor = np.empty(len(order), np.int64)
    strings = layout.string_id[order]
    floor[order] = 1 + np.arange(len(order)) - np.searchsorted(strings, strings)
    return floor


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


def are_silent(counts: Array) -> Array:
    """Those without a hit, if nearly all others have so many that chance cannot explain none.
    Without noise the counts fall smoothly to zero, and nothing is called silent."""
    low = np.quantile(counts[counts > 0], _LOW_QUANTILE) if counts.any() else 0.0
    return np.asarray((counts == 0) & (len(counts) * math.exp(-low) < _FALSE_ALARMS))


def silent_pmts(detector: Detector, batches: Iterable[Events]) -> Array:
    """By row: those that are silent themselves, or in a silent module."""
    counts, seen = np.zeros(len(detector), np.int64), set()
    for events in batches:
        keys = zip(events.n_hits, np.append(events.time, 0)[events.offsets[:-1]], strict=True)
        is_new = np.zeros(len(events), bool)  # a repeated event would make its dark PMTs silent
        for row, key in enumerate(keys):
            is_new[row] = key not in seen
            seen.add(key)
        pmt = events.pmt if is_new.all() else events.pmt[is_new.repeat(events.n_hits)]
        counts += np.bincount(pmt, minlength=len(detector))
    is_silent, rows = np.zeros(len(detector), bool), np.flatnonzero(detector.enabled)
    module = np.unique(detector.module_id[rows], return_inverse=True)[1]
    is_silent[rows] = (
        are_silent(counts[rows]) | are_silent(np.bincount(module, counts[rows]))[module]
    )
    return is_silent


def are_noisy(modules: Columns) -> Array:
    """Both before the particles come and overall, which a module that only lies in the way of many
    is not."""
    is_noisy, exposure = modules["n_hits"] > 0, modules["n_pmts"] * (modules["early_ns"] + 1.0)
    is_seen = is_noisy.copy()
    for name, factor in [("n_early_hits", _NOISY_EARLY), ("n_hits", _NOISY_OVERALL)]:
        usual = np.median((modules[name] / exposure)[is_seen]) if is_seen.any() else 0.0
        limit = factor * usual * exposure
        is_noisy &= (modules[name] > limit + _NOISY_SIGMAS * np.sqrt(limit + 1)) & (usual > 0)
    return np.asarray(is_noisy)
