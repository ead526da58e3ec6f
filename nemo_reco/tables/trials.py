"""The trials, or the live time, that a table of events stands for, and how a selection keeps them.

Each event carries a share, so the slices of a file add up to it. A selection hands the shares of
what it drops to what it keeps. A *job* is the `Origin` of one generated file; if it has no event
left, it holds its trials itself, as ``spare_trials``. An event's ``job_index`` tells its job where
an input has several.
"""

import hashlib
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco._support.errors import InputError
from nemo_reco.tables.cuts import as_mask
from nemo_reco.tables.origin import Origin

_SHARES = ("livetime_s", "n_thrown")


def trials_of(table: Columns) -> Array:
    """Each event's share: in seconds, if there is a live time."""
    shares = (table[name] for name in _SHARES if name in table)
    return next(shares, np.zeros(len(table["event_id"])))


def has_trials(table: Columns) -> bool:
    return any(name in table for name in _SHARES)


def job_numbers(table: Columns, inputs: list[Origin]) -> Array:
    """Each event's place among the jobs of all the inputs."""
    none = np.zeros(len(table["event_id"]), np.int64)
    firsts = np.cumsum([0, *(len(origin.each_job) for origin in inputs)])
    return np.asarray(firsts[table.get("input_index", none)] + table.get("job_index", none))


def rows_of_selection(selection: Any, count: int) -> tuple[Array, bool]:
    """The rows that an index stands for, and whether it selects them. A row or a slice does not:
    it is a part of the whole."""
    is_part = isinstance(selection, slice | int | np.integer)
    index = selection if is_part else np.asarray(selection)
    if isinstance(index, np.ndarray) and index.dtype == bool:
        index = as_mask(selection, count, "the mask")
    if isinstance(index, np.ndarray) and not index.size:
        index = index.astype(np.int64)
    if isinstance(index, np.ndarray) and index.dtype.kind not in "biu":
        cure = "Give a row, a slice, a mask or row numbers. For columns, use to_pandas()."
        raise InputError(f"events cannot be indexed by {str(selection)[:40]}", cure)
    return np.atleast_1d(np.arange(count)[index]), not is_part


def with_trials_kept(table: Columns, rows: Array, job: Array) -> Columns:
    """Those rows. Each takes the shares since the one before in its job; the last, the rest."""
    kept: Columns = take(table, rows)
    distinct, first = np.unique(rows, return_index=True)
    order, is_kept = np.argsort(job, kind="stable"), np.isin(np.arange(len(job)), distinct)
    places = np.flatnonzero(is_kept[order])
    if not len(places):
        return kept
    after = np.searchsorted(places, np.arange(len(job)))
    following, last = (order[places[k.clip(0, len(places) - 1)]] for k in (after, after - 1))
    heir = np.where(job[following] == job[order], following, last)
    has_heir = job[heir] == job[order]
    for name in set(_SHARES) & set(table):
        sums = np.bincount(heir[has_heir], table[name][order][has_heir], len(job))
        kept[name] = np.zeros_like(kept[name])
        kept[name][first] = sums[distinct]
    return kept


def selected_inputs(
    table: Columns, rows: Array, inputs: list[Origin], spare_share: float
) -> list[Origin]:
    """The inputs' origins after a selection. Each job notes of what it is a selection, so that
    several selections of the same events count their trials once."""
    job, shares = job_numbers(table, inputs), trials_of(table)
    count = sum(len(origin.each_job) for origin in inputs)
    is_emptied = np.bincount(job[rows], minlength=count) == 0
    lost = iter((np.bincount(job, shares, count) * is_emptied).tolist())
    parent = [table[name] for name in ("event_id", "weight", "utc_ns") if name in table]
    step = [_digest([*parent, shares]), _digest([rows])]

    def selected(job: Origin) -> Origin:
        spare = spare_share * job.spare_trials + next(lost)
        return job.changed(selections=[*job.selections, step], spare_trials=spare)

    return [
        origin.changed(jobs=[*map(selected, origin.jobs)]) if origin.jobs else selected(origin)
        for origin in inputs
    ]


def spare_share(count: int, whole: int) -> float:
    """Of the spare trials: `count` events of `whole` hold as much of them as of the others."""
    return count / whole if whole else 1.0


def counted_once(entries: list[tuple[list[Any], float]]) -> float:
    """The sum of some trials, each with its job's ``selections``."""
    total, by_parent = 0.0, dict[str, dict[str, list[tuple[list[Any], float]]]]()
    for steps, trials in entries:
        if steps:
            (parent, cut), *later = steps
            by_parent.setdefault(parent, {}).setdefault(cut, []).append((later, trials))
        else:
            total += trials
    return total + sum(max(map(counted_once, cuts.values())) for cuts in by_parent.values())


def _digest(columns: list[Array]) -> str:
    content = b"".join(np.asarray(column, np.float64).tobytes() for column in columns)
    return hashlib.sha256(content).hexdigest()[:16]
