"""A user's table of tracks: a structured array, a dictionary, or a table of pandas or Astropy."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from os import PathLike
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns, KeyLookup, vector_columns, vectors
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco._support.units import as_numbers
from nemo_reco.tables.events import DIRECTION
from nemo_reco.telescope.coordinates import direction_of

_IDS = ("event_id", "run_id")
_NOT_TAKEN = ("event_id", "ra", "dec", "n_hypotheses")
_SAME_DIRECTION = 1e-4  # radians, which allows for rounding


def users_columns(table: Any, units: dict[str, str], name: str) -> Columns:
    """Those among `units` that it has, as floats of one length. `name` is the argument's."""
    if isinstance(table, str | PathLike):
        raise InputError(f"{name} is a path", "Read the table first, as with pandas.read_csv.")
    columns = {
        key: as_numbers(values, units[key], f"the column {key} of {name}")
        for key, values in _found(table, units).items()
    }
    for key, column in columns.items():
        if column.ndim > 1:
            cause = f"the column {key} of {name} has the shape {column.shape}"
            raise InputError(cause, "Flatten it.")
    lengths = {key: len(column) for key, column in columns.items() if column.ndim}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{key} has {length}" for key, length in lengths.items())
        raise InputError(f"the columns of {name} differ in length: {listed}")
    count = max(lengths.values(), default=1)
    return {key: np.full(count, column) for key, column in columns.items()}


def tracks_by_event(
    table: Any, layout: dict[str, tuple[str, str, str]], events: Columns
) -> Columns:
    """Its columns of our layout. An event without a row or a direction gets a failed fit."""
    units = {key: unit for key, (_, unit, _) in layout.items() if key not in _NOT_TAKEN}
    columns = users_columns(table, units, "tracks")
    columns |= vector_columns("dir", _directions(columns))
    rows = _rows_of_events(_found(table, set(_IDS) & set(events)), events, len(columns["dir_x"]))
    columns.setdefault("selected", np.ones(len(columns["dir_x"])))
    is_fitted = np.isfinite(columns["dir_x"]) & (columns.pop("status", 0) == 0)
    rows = np.where(np.append(is_fitted, False)[rows], rows, -1)
    taken = {key: np.append(column, np.nan)[rows] for key, column in columns.items()}
    return {key: v if layout[key][0] == "f8" else np.nan_to_num(v) for key, v in taken.items()}


def _found(table: Any, keys: Iterable[str]) -> dict[str, Any]:
    if set(getattr(getattr(table, "index", None), "names", ())) & set(_IDS):  # as after groupby
        table = table.reset_index(drop=set(table.index.names) <= set(table))
    found = {}
    for key in keys:
        with suppress(LookupError, ValueError, TypeError):  # each kind of table has its own
            found[key] = table[key]
    return found


def _directions(columns: Columns) -> Array:
    found = []
    if columns.keys() >= set(DIRECTION):
        found.append(vectors(columns, "dir"))
    if columns.keys() >= {"zenith", "azimuth"}:
        found.append(-direction_of(*in_radians(columns["zenith"], columns["azimuth"])))
    if not found:
        cure = "Give a table with dir_x, dir_y and dir_z, or with zenith and azimuth."
        raise InputError("tracks has no direction", cure)
    length = np.linalg.norm(found[0], axis=1, keepdims=True)
    direction = found[0] / np.where((length > 0) & (length < np.inf), length, np.nan)
    if np.any(np.linalg.norm(direction - found[-1], axis=1) > _SAME_DIRECTION) and len(found) > 1:
        cure = "Keep only one of them. The angles are those of where the muon came from."
        raise InputError("the tracks' dir_x/y/z differ from their zenith and azimuth", cure)
    return np.asarray(direction)


def in_radians(zenith: Array, azimuth: Array) -> tuple[Array, Array]:
    """Refuse angles that must be in degrees."""
    for name, angles, most in [("zenith", zenith, np.pi), ("azimuth", azimuth, 4 * np.pi)]:
        if len(beyond := angles[abs(angles) > 1.01 * most]):
            cure = "Give it in radians, or with one of Astropy's units."
            raise InputError(f"the {name} cannot be {beyond[0]:g}", cure)
    return zenith, azimuth


def _rows_of_events(ids: dict[str, Any], events: Columns, count: int) -> Array:
    """The table's row for each event, or -1. Without ids the rows go by their order."""
    n_events = len(events["event_id"])
    if "event_id" not in ids:
        if count != n_events:
            cure = "Give a row for each event, or a column event_id."
            raise InputError(f"tracks has {count:,} rows, and the results {n_events:,}", cure)
        return np.arange(count)
    if any(np.asarray(column).dtype.kind not in "iuf" for column in ids.values()):
        raise InputError("the tracks' ids are not numbers", "Convert them to whole numbers.")
    both = [np.append(events[key], np.broadcast_to(ids[key], count)) for key in sorted(ids)]
    ours, theirs = np.split(np.unique(both, axis=1, return_inverse=True)[1].ravel(), [n_events])
    if np.array_equal(ours, theirs):
        return np.arange(count)
    if len(set(ours)) < n_events or len(set(theirs)) < count:
        cure = "Add a column run_id, or give a row for each event, in their order."
        raise InputError("an event_id repeats, so the tracks cannot be matched", cure)
    if (rows := KeyLookup(theirs).rows(ours)).max(initial=-1) < 0 < count * n_events:
        raise InputError(
            "no event_id of the tracks is among the results", "Are they of these events?"
        )
    if (n_matched := np.sum(rows >= 0)) < min(count, n_events):
        message = f"{count - n_matched:,} of the tracks match no event. Are their ids the same?"
        warnings.warn(message, InputWarning, stacklevel=4)
    return rows
