"""Optional columns that were written only to fill a layout."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.io.ids import MISSING_ID
from nemo_reco.tables.events import DIRECTION

_PLACEHOLDERS = (-1, -99, -999, -9999, 99_999_999, MISSING_ID)


def empty_among(columns: Columns, names: set[str]) -> set[str]:
    """Those of the names that hold no value in any row. A direction counts as one column."""
    empty = {name for name in names & set(columns) if _is_placeholder(columns[name], name).all()}
    return empty if empty >= set(DIRECTION) else empty - set(DIRECTION)


def notes_on_empty(names: set[str]) -> list[str]:
    listed = ", ".join(sorted(names))
    return [f"only blanks or placeholders, so taken as missing: {listed}"] if names else []


def known_truth(truth: Columns) -> Columns:
    """With NaN for placeholders. One coordinate can well be −1, but not all three of a vector."""
    known = dict(truth)
    for name in {"energy", "neutrino_energy", "inelasticity"} & set(truth):
        known[name] = np.where(
            _is_placeholder(truth[name], name) | (truth[name] < 0), np.nan, truth[name]
        )
    for name in {"time", "vertex_time"} & set(truth):
        known[name] = np.where(np.isin(truth[name], _PLACEHOLDERS), np.nan, truth[name])
    for vector in ("pos", "dir", "vertex", "neutrino_dir"):
        if (names := {f"{vector}_{axis}" for axis in "xyz"}) <= set(truth):
            is_blank = np.all([_is_placeholder(truth[name], name) for name in names], axis=0)
            if vector.endswith("dir"):  # which a reader may have made a unit vector
                is_blank |= np.all(
                    [np.isclose(truth[k], -(3**-0.5), 0, 1e-12) for k in names], axis=0
                )
            known |= {name: np.where(is_blank, np.nan, truth[name]) for name in names}
    return known


def _is_placeholder(values: Array, name: str) -> Array:
    is_blank = ~np.isfinite(values) | np.isin(values, _PLACEHOLDERS)
    return np.asarray(is_blank | (values == 0) if name in ("charge", "tot") else is_blank)
