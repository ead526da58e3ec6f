"""What the tables share. A column's name ends in its unit, and an error's in ``_error``."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.analysis.statistics import Band, Estimate

Row: TypeAlias = dict[str, Any]
Table: TypeAlias = list[Row]

_EVENTS_FOR_FINE_BINS = 1000


def with_error(name: str, estimate: Estimate | Band) -> Row:
    """A band adds the columns ``_low`` and ``_high``."""
    parts = estimate._asdict().items()
    return {name if part == "value" else f"{name}_{part}": value for part, value in parts}


def column(table: Table, name: str) -> Array:
    return np.array([row.get(name, np.nan) for row in table], float)


def rows_with(table: Table, **wanted: object) -> Table:
    return [row for row in table if all(row[name] == value for name, value in wanted.items())]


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


def filled_bins(values: Array, edges: Array) -> Iterator[tuple[Row, Array]]:
    """The limits and the mask of each bin that has events. The last includes its upper edge."""
    for low, high in pairwise(edges):
        inside = (values >= low) & ((values <= high) if high == edges[-1] else (values < high))
        if inside.any():
            yield {"low": low, "high": high, "n_events": int(inside.sum())}, inside
