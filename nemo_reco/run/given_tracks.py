"""A user's table of tracks or showers, checked."""

from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.io.units import unit_of
from nemo_reco.reconstruction.given import UNKNOWN_BRIGHTNESS, UNKNOWN_GEV, Given
from nemo_reco.tables.tracks import Tracks

_NEEDED = ("pos_x", "pos_y", "pos_z", "dir_x", "dir_y", "dir_z", "time")
_GUESSES = ("brightness", "energy", "shower_energy", "shower_distance")


def given_of(
    table: Any, n_events: int, name: str, are_showers: bool = False, may_scan: bool = False
) -> Given:
    """`name` is the argument's. A scan has any number of rows for one event."""
    columns = {key: _column(table, key, name) for key in (*_NEEDED, *_GUESSES)}
    if missing := [key for key in _NEEDED if columns[key] is None]:
        cure = f"Give a table with {', '.join(_NEEDED)}, such as results.tracks['gsf']."
        raise InputError(f"{name} has no column {', '.join(missing)}", cure)
    lengths = {
        key: len(column) for key, column in columns.items() if column is not None and column.ndim
    }
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{key} has {length}" for key, length in lengths.items())
        raise InputError(f"the columns of {name} differ in length: {listed}")
    count = max(lengths.values(), default=1)
    if count != n_events and not (may_scan and n_events == 1):
        cure = "Give one row for each event" + (", or one event for a scan." if may_scan else ".")
        raise InputError(f"{name} has the length {count}, and the events {n_events}", cure)
    full = {
        key: np.full(count, np.nan if column is None else column) for key, column in columns.items()
    }
    tracks, none = Tracks.of(full), np.zeros(count)
    if are_showers:
        return Given(tracks, none, _or_else(full["energy"], UNKNOWN_GEV), none)
    has_shower = np.isfinite(full["shower_distance"])
    return Given(
        tracks,
        _or_else(full["brightness"], UNKNOWN_BRIGHTNESS),
        has_shower * _or_else(full["shower_energy"], UNKNOWN_GEV),
        np.where(has_shower, full["shower_distance"], 0.0),
    )


def _column(table: Any, key: str, name: str) -> Array | None:
    """None if it is missing. Masked values are NaN."""
    try:
        values = table[key]
    except (KeyError, ValueError, IndexError, TypeError):
        return None
    if getattr(values, "unit", None) is not None:  # Astropy's
        values = _in_our_unit(values, key, name)
    try:
        column: Array = np.ma.filled(np.ma.asarray(getattr(values, "value", values), float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"the column {key} of {name} does not hold numbers") from None
    if column.ndim > 1:
        raise InputError(f"the column {key} of {name} has the shape {column.shape}", "Flatten it.")
    return np.asarray(column)


def _in_our_unit(values: Any, key: str, name: str) -> Any:
    ours = unit_of(key)
    try:
        return values.value * values.unit.to(ours)
    except (TypeError, ValueError):
        cure = f"It should be in {ours}." if ours else "It should have none."
        raise InputError(f"the column {key} of {name} has the unit {values.unit}", cure) from None


def _or_else(strength: Array, guess: float) -> Array:
    return np.where((strength >= 1) & (strength < np.inf), strength, guess)
