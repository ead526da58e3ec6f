"""Build a detector from hits that carry their positions, and complete it from a detector file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_PMTS
from nemo_reco.detector.geometry import Detector
from nemo_reco.events import DIRECTION, POSITION, concatenate_columns, vectors
from nemo_reco.io.detectors.channel_map import ChannelMap, channel_address
from nemo_reco.io.events.reader import Reader, blocks
from nemo_reco.io.ids import MISSING_ID, KeyLookup

_LARGEST_DRIFT_M = 50.0
"""Currents bend a string by less. An id found farther apart than this does not name one PMT."""
_SAME_PLACE_M = 0.1
_SAME_SHAPE_M = 2.0
_SAME_DIRECTION_COSINE = 0.9
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)

KeyOf = Callable[[Columns], Array]


@dataclass(frozen=True, eq=False)
class SeenPmts:
    detector: Detector
    key_of: KeyOf
    """Gives the number that tells each hit's PMT from the others."""
    keys: Array
    """That number for each row of the detector."""
    drift_m: float


def survey(reader: Reader) -> SeenPmts:
    """One pass over a file. A PMT's place is where its first hit is."""
    columns = reader.read_hits(0, 0)
    if "pmt_id" in columns or {"module_id", "channel"} <= set(columns):
        seen = _survey(reader, _id_of)
        if seen is not None:
            return seen
    seen = _survey(reader, _hash_of_place)
    assert seen is not None  # the hits of one place do not drift
    return seen


def _id_of(hits: Columns) -> Array:
    if "pmt_id" in hits:
        return hits["pmt_id"]
    return channel_address(hits["module_id"], hits["channel"])


def _hash_of_place(hits: Columns) -> Array:
    key = np.zeros(len(hits["time"]), np.uint64)
    for name in (*POSITION, *DIRECTION):
        if name in hits:
            # Adding zero gives -0.0 the bits of 0.0.
            bits = (np.nan_to_num(hits[name].astype(np.float64)) + 0.0).view(np.uint64)
            key = (key ^ bits ^ (bits >> np.uint64(32))) * _HASH_MULTIPLIER
            key ^= key >> np.uint64(29)
    return key.view(np.int64)


def _survey(reader: Reader, key_of: KeyOf) -> SeenPmts | None:
    wanted = (*POSITION, *DIRECTION, "module_id", "string_id")
    pmts = {name: column for name, column in reader.read_hits(0, 0).items() if name in wanted}
    pmts["key"], drift_m = np.zeros(0, np.int64), 0.0
    lookup = KeyLookup(pmts["key"])
    for start, stop in blocks(reader.n_hits):
        hits = reader.read_hits(start, stop)
        hits["key"], position = key_of(hits), vectors(hits, "pos")
        placed = np.flatnonzero(np.isfinite(position).all(axis=1) & (hits["key"] != MISSING_ID))
        rows = lookup.rows(hits["key"][placed])
        if np.any(rows < 0):
            new = placed[rows < 0]
            new = new[np.unique(hits["key"][new], return_index=True)[1]]
            pmts = concatenate_columns([pmts, {name: hits[name][new] for name in pmts}])
            _check_count(len(pmts["key"]))
            lookup = KeyLookup(pmts["key"])
            rows = lookup.rows(hits["key"][placed])
        shift = position[placed] - vectors(pmts, "pos")[rows]
        drift_m = max(drift_m, abs(shift).max(initial=0.0))
        if drift_m > _LARGEST_DRIFT_M and key_of is _id_of:
            return None
    if key_of is _id_of and not len(pmts["key"]) and reader.n_hits.any():
        return None
    return _as_detector(pmts, reader, key_of, drift_m)


def _check_count(n_pmts: int) -> None:
    if n_pmts > MAX_PMTS:
        cause = f"the hits are at more places than the limit of {MAX_PMTS:,} PMTs"
        raise InputError(cause, "If the PMTs move, add a column pmt_id.")


def _as_detector(pmts: Columns, reader: Reader, key_of: KeyOf, drift_m: float) -> SeenPmts:
    has_ids = key_of is _id_of
    # Sorted, so that the detector does not depend on the order of the hits.
    by = ["key"] if has_ids else [name for name in (*DIRECTION, *POSITION) if name in pmts]
    order = np.lexsort([pmts[name] for name in by])
    pmts = {name: column[order] for name, column in pmts.items()}
    position = vectors(pmts, "pos")
    detector = Detector.from_arrays(
        position,
        direction=vectors(pmts, "dir") if "dir_x" in pmts else None,
        pmt_id=pmts["key"] if has_ids else None,
        module_id=_modules(pmts.get("module_id"), position),
        string_id=pmts.get("string_id"),
        sensor=reader.sensor,
        is_complete=False,
        medium=reader.medium,
    )
    return SeenPmts(detector, key_of, pmts["key"], drift_m)


def _modules(module_id: Array | None, position: Array) -> Array | None:
    """The ids, unless they restart on each string and so join PMTs that are far apart."""
    if module_id is None:
        return None
    _, first, label = np.unique(module_id, return_index=True, return_inverse=True)
    spread_m = np.linalg.norm(position - position[first][label], axis=1)
    return module_id if not len(spread_m) or np.percentile(spread_m, 75) < 10.0 else None


def complete(seen: Detector, given: ChannelMap) -> tuple[Detector, Array] | None:
    """The given detector, silent and disabled PMTs included, and its row for each seen PMT.

    The hits' times were calibrated with the hits' positions, so those are kept, and the silent
    PMTs are moved into their frame. None if the two are not the same detector.
    """
    full = given.detector
    for rows in _pairings(seen, given):
        if not len(rows) or rows.min() < 0 or len(np.unique(rows)) < len(rows):
            continue
        offsets = seen.position - full.position[rows]
        offset = np.median(offsets, axis=0)
        is_oriented = seen.direction.any(axis=1) & full.direction[rows].any(axis=1)
        cosines = np.sum(seen.direction * full.direction[rows], axis=1)[is_oriented]
        if np.percentile(np.linalg.norm(offsets - offset, axis=1), 90) > _SAME_SHAPE_M:
            continue
        if len(cosines) and np.median(cosines) < _SAME_DIRECTION_COSINE:
            continue
        position, direction = full.position + offset, full.direction.copy()
        position[rows] = seen.position
        has_direction = seen.direction.any(axis=1)
        direction[rows[has_direction]] = seen.direction[has_direction]
        medium = seen.medium if seen.medium != "water" else full.medium
        return replace(full, position=position, direction=direction, medium=medium), rows
    return None


def _pairings(seen: Detector, given: ChannelMap) -> Iterator[Array]:
    yield given.rows_of_addresses(seen.pmt_id)
    yield _rows_by_place(seen, given.detector)
    yield given.detector.rows(seen.pmt_id)


def _rows_by_place(seen: Detector, full: Detector) -> Array:
    from scipy.spatial import KDTree

    # Directions, weighted as metres, tell apart the PMTs that share a place.
    weight = float(seen.direction.any() and full.direction.any())
    tree = KDTree(np.hstack([full.position, weight * full.direction]))
    distance, rows = tree.query(np.hstack([seen.position, weight * seen.direction]), k=2)
    is_clear = (distance[:, 0] < _SAME_PLACE_M) & (distance[:, 1] > 2 * distance[:, 0] + 1e-3)
    return np.where(is_clear, rows[:, 0], -1)
