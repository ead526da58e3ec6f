"""Build a detector from hits that carry their positions."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nemo_reco._support.arrays import Array, Columns, KeyLookup, row_hashes, take, vectors
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_PMTS
from nemo_reco.io.detectors.channel_map import channel_address
from nemo_reco.io.events.reader import Reader, event_of_row
from nemo_reco.io.ids import MISSING_ID
from nemo_reco.tables.events import DIRECTION, POSITION, concatenate_columns
from nemo_reco.telescope.geometry import Detector, detector_of

_LARGEST_DRIFT_M = 50.0
"""Currents bend a string by less. An id found farther apart than this does not name one PMT."""


@dataclass(frozen=True, eq=False)
class SeenPmts:
    detector: Detector
    rows_of: Callable[[Columns], Array]
    """Gives the detector's row for each hit, or -1."""
    drift_m: float


def survey(reader: Reader) -> SeenPmts:
    """One pass over a file. A PMT's place is where its first hit is."""
    columns = reader.filled_hits(0, 0)
    has_ids = "pmt_id" in columns or {"module_id", "channel"} <= set(columns)
    seen = _survey(reader, has_ids) or _survey(reader, has_ids=False)
    assert seen is not None  # the hits of one place do not drift
    return seen


def _id_of(hits: Columns) -> Array:
    if "pmt_id" in hits:
        return hits["pmt_id"]
    return channel_address(hits["module_id"], hits["channel"])


def _hash_of_place(hits: Columns) -> Array:
    return row_hashes(np.nan_to_num(hits[name]) for name in (*POSITION, *DIRECTION) if name in hits)


def _survey(reader: Reader, has_ids: bool) -> SeenPmts | None:
    """None if the ids do not tell the PMTs apart."""
    key_of = _id_of if has_ids else _hash_of_place
    wanted = (*POSITION, *DIRECTION, "module_id", "string_id")
    pmts = {name: column for name, column in reader.filled_hits(0, 0).items() if name in wanted}
    pmts["key"], drift_m = np.zeros(0, np.int64), 0.0
    n_events_lit = np.zeros(0, np.int64)
    lookup = KeyLookup(pmts["key"])
    for start, stop in reader.blocks():
        hits = reader.filled_hits(start, stop)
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
        event, n_pmts = event_of_row(reader.n_hits[start:stop])[placed], len(pmts["key"])
        pairs = np.sort(event * n_pmts + rows)  # np.unique would hash them, ten times more slowly
        lit = pairs[np.diff(pairs, prepend=-1) != 0] % max(n_pmts, 1)
        n_events_lit = np.pad(n_events_lit, (0, n_pmts - len(n_events_lit)))
        n_events_lit += np.bincount(lit, minlength=n_pmts)
        shift = position[placed] - vectors(pmts, "pos")[rows]
        drift_m = max(drift_m, abs(shift).max(initial=0.0))
        if drift_m > _LARGEST_DRIFT_M and has_ids:
            return None
    if has_ids and not len(pmts["key"]) and reader.n_hits.any():
        return None
    # Sorted, so that the detector does not depend on the order of the hits.
    by = ["key"] if has_ids else [name for name in (*DIRECTION, *POSITION) if name in pmts]
    pmts = take(pmts, np.lexsort([pmts[name] for name in by]))
    detector = replace(_as_detector(pmts, reader, has_ids), known_share=_known_share(n_events_lit))
    lookup = KeyLookup(pmts["key"])
    return SeenPmts(detector, lambda hits: lookup.rows(key_of(hits)), drift_m)


def _known_share(n_events_lit: Array) -> float:
    """Of all PMTs, from those lit in only one event and in two (Chao, "Estimating the population
    size for capture-recapture data with unequal catchability", 1987)."""
    once, twice = (float(np.sum(n_events_lit == count)) for count in (1, 2))
    n_unseen = once * (once - 1) / (2 * (twice + 1))
    return len(n_events_lit) / max(len(n_events_lit) + n_unseen, 1.0)


def _check_count(n_pmts: int) -> None:
    if n_pmts > MAX_PMTS:
        cause = f"the hits are at more places than the limit of {MAX_PMTS:,} PMTs"
        raise InputError(cause, "If the PMTs move, add a column pmt_id.")


def _as_detector(pmts: Columns, reader: Reader, has_ids: bool) -> Detector:
    return detector_of(
        pmts,
        pmt_id=pmts["key"] if has_ids else None,
        module_id=_modules(pmts.get("module_id"), vectors(pmts, "pos")),
        string_id=None if np.any(pmts.get("string_id", 0) == MISSING_ID) else pmts.get("string_id"),
        sensor="km3net" if "tot" in reader.filled_hits(0, 0) else reader.sensor,
        is_complete=False,
        medium=reader.medium,
    )


def _modules(module_id: Array | None, position: Array) -> Array | None:
    """The ids, unless they restart on each string and so join PMTs that are far apart."""
    if module_id is None:
        return None
    _, first, label = np.unique(module_id, return_index=True, return_inverse=True)
    spread_m = np.linalg.norm(position - position[first][label], axis=1)
    return module_id if not len(spread_m) or np.percentile(spread_m, 75) < 10.0 else None
