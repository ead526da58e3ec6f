"""What the tables share. A column's name ends in its unit, and an error's in ``_error``.

A cell is NaN if its number could not be found, and None if it does not apply: another program's
tracks have no share that is selected. The rows that users get leave out the second kind.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from pandas import DataFrame, Series, concat

from nemo_reco._support.arrays import Array
from nemo_reco.analysis.statistics import Band, Estimate, Interval, quantile_bands

Row: TypeAlias = dict[str, Any]

_EVENTS_FOR_FINE_BINS = 1000
_ANGLE_LEVELS = {"median_angle_deg": 0.5, "angle_68_deg": 0.68, "angle_90_deg": 0.9}


def table_of(rows: Iterable[Row]) -> DataFrame:
    """Where rows lack a column, pandas would put NaN and make floats of the whole numbers."""
    rows = list(rows)
    table = DataFrame(rows)
    for name in table:
        if not all(name in row for row in rows):
            table[name] = Series([row.get(name) for row in rows], dtype=object)
    return table


def rows_of(table: DataFrame) -> list[Row]:
    rows = table.to_dict("records")
    return [{name: cell for name, cell in row.items() if cell is not None} for row in rows]


def stacked(tables: Iterable[DataFrame]) -> DataFrame:
    """Of tables with the same columns, of which any may be empty."""
    return concat([table for table in tables if len(table)] or [DataFrame()], ignore_index=True)


def with_error(name: str, estimate: Estimate | Band | Interval) -> Row:
    """A band or an interval adds the columns ``_low`` and ``_high``."""
    parts = estimate._asdict().items()
    return {name if part == "value" else f"{name}_{part}": value for part, value in parts}


def angle_quantiles(angle: Array, weights: Array) -> Row:
    """The median, and the angles that hold 68% and 90%, with their bands. `angle` is in radians."""
    bands = quantile_bands(np.degrees(angle), [*_ANGLE_LEVELS.values()], weights)
    row: Row = {}
    for name, band in zip(_ANGLE_LEVELS, bands, strict=True):
        row |= with_error(name, band)
    return row


def energy_edges_gev(energy_gev: Array) -> Array:
    """Decades that hold all known energies, halved for a large sample or a narrow range."""
    decades = np.log10(energy_gev[np.isfinite(energy_gev)])
    if not len(decades):
        return np.zeros(0)
    per_decade = 2 if len(decades) >= _EVENTS_FOR_FINE_BINS or np.ptp(decades) < 3 else 1
    first, last = np.floor(per_decade * np.array([decades.min(), decades.max()]))
    return np.asarray(10 ** (np.arange(first, last + 2) / per_decade))


def cos_zenith_edges(n_events: int) -> Array:
    return np.linspace(-1, 1, 21 if n_events >= _EVENTS_FOR_FINE_BINS else 11).round(3)


def filled_bins(
    method: str, variable: str, values: Array, edges: Array
) -> Iterator[tuple[Row, Array]]:
    """For each bin that has events, the start of its row and its mask. The last bin includes its
    upper edge."""
    for low, high in pairwise(edges):
        inside = (values >= low) & ((values <= high) if high == edges[-1] else (values < high))
        if inside.any():
            row = {"method": method, "variable": variable, "low": low, "high": high}
            yield row | {"n_events": int(inside.sum())}, inside
