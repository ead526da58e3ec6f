"""A user's tracks or showers, as hypotheses to hold against the hits."""

from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._support.units import unit_of
from nemo_reco.reconstruction.given import UNKNOWN_BRIGHTNESS, UNKNOWN_GEV, Given
from nemo_reco.tables.tracks import Tracks
from nemo_reco.tables.users_table import users_columns

_NEEDED = ("pos_x", "pos_y", "pos_z", "dir_x", "dir_y", "dir_z", "time")
_GUESSES = ("brightness", "energy", "shower_energy", "shower_distance")


def given_of(
    table: Any, n_events: int, name: str, are_showers: bool = False, may_scan: bool = False
) -> Given:
    """`name` is the argument's. A scan has any number of rows for one event."""
    columns = users_columns(table, {key: unit_of(key) for key in (*_NEEDED, *_GUESSES)}, name)
    if missing := [key for key in _NEEDED if key not in columns]:
        cure = f"Give a table with {', '.join(_NEEDED)}, such as results.tracks['gsf']."
        raise InputError(f"{name} has no column {', '.join(missing)}", cure)
    count = len(columns["time"])
    if count != n_events and not (may_scan and n_events == 1):
        cure = "Give one row for each event" + (", or one event for a scan." if may_scan else ".")
        raise InputError(f"{name} has the length {count}, and the events {n_events}", cure)
    full = dict.fromkeys(_GUESSES, np.full(count, np.nan)) | columns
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


def _or_else(strength: Array, guess: float) -> Array:
    return np.where((strength >= 1) & (strength < np.inf), strength, guess)
