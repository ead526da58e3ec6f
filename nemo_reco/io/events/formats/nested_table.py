"""Parquet or Feather files with one row per event and its hits in lists, as GraphNeT and Awkward
Array write them."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import check_event_count, check_hit_counts
from nemo_reco.io.containers import arrow
from nemo_reco.io.containers.clock import EventClocks
from nemo_reco.io.containers.headings import Heading, known_columns, match_headings, notes_on_unused
from nemo_reco.io.events import hit_rows
from nemo_reco.io.events.graphnet_truth import TRUTH_TABLES, truth_by_row, truth_columns
from nemo_reco.io.events.reader import event_of_row, first_of_each
from nemo_reco.io.events.spool import SpooledReader
from nemo_reco.io.ids import as_floats
from nemo_reco.tables.events import concatenate_columns

_EVENTS_PER_BATCH = 64
_TOP = "(top level)"

Leaves = dict[str, tuple[str, str | None]]
"""By name: the column, and the field in it if it holds records."""


class NestedHitsReader(SpooledReader):
    format_name = "nested Parquet or Feather"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        schema = arrow.schema_of(path, head)
        return schema is not None and bool(_layout(schema)[0])

    def __init__(self, path: Path, resources: ExitStack, table: str | None) -> None:
        super().__init__(path, resources, table)
        file = arrow.ArrowFile(path, resources)
        groups, scalars = _layout(file.schema)
        sizes = dict.fromkeys(groups, 0) if table or len(groups) == 1 else _sizes(path, groups)
        lists = groups[hit_rows.chosen_table(sizes, table, path)]
        self._gather(file, lists, scalars)
        matched = match_headings(list(lists), (*hit_rows.EVENT_COLUMNS, *hit_rows.HIT_COLUMNS))
        self.notes += notes_on_unused(list(lists), matched, path)
        self.format_name, self.medium = f"nested {file.kind}", hit_rows.medium_of(list(lists))

    def _gather(self, file: arrow.ArrowFile, lists: Leaves, scalars: Leaves) -> None:
        headings, clocks = match_headings(list(lists), hit_rows.HIT_COLUMNS), EventClocks()
        ids = _id_leaves(lists) | _id_leaves(scalars)
        true = {name: scalars[name] for name in truth_columns(scalars)}
        dates = {name: scalars[name] for name in hit_rows.DATE_COLUMNS if name in scalars}
        leaves = [*lists.values(), *ids.values(), *true.values(), *dates.values()]
        columns = sorted({column for column, _ in leaves})
        counts: list[Array] = []
        tables, truths, n_events = [], [], 0
        for batch in file.batches(columns, _EVENTS_PER_BATCH):
            n_hits, rows = _hits(batch, lists, headings)
            check_hit_counts(n_hits, n_events)
            time = clocks.times(rows, n_events + event_of_row(n_hits))
            self._spool.append(hit_rows.hit_columns(rows) | {"time": time})
            counts.append(n_hits)
            tables.append({name: _first(batch, leaf, is_id=True) for name, leaf in ids.items()})
            tables[-1] |= hit_rows.dates_among({name: _first(batch, dates[name]) for name in dates})
            truths.append({name: _first(batch, leaf) for name, leaf in true.items()})
            check_event_count(n_events := n_events + len(n_hits))
        self.n_hits = np.concatenate(counts)
        self._table = {"event_id": np.arange(n_events)} | concatenate_columns(tables)
        self._table |= clocks.columns(n_events)
        self._truth, notes = truth_by_row(concatenate_columns(truths), list(lists))
        self.notes += [*notes, *clocks.notes]


def _layout(schema: Any) -> tuple[dict[str, Leaves], Leaves]:
    """The groups of lists that are hits, and what is stated once for each event."""
    groups: dict[str, Leaves] = {}
    scalars: Leaves = {}
    for column in schema:
        holds_lists = arrow.is_list(column.type)
        fields = arrow.fields_of(
            arrow.plain(column.type).value_type if holds_lists else column.type
        )
        for field, kind in fields.items() or [(None, column.type)]:
            name, leaf = field or column.name, (column.name, field)
            if column.name.lower() in TRUTH_TABLES:
                scalars[name] = leaf
            elif holds_lists or arrow.is_list(kind):
                groups.setdefault(column.name if field else _TOP, {})[name] = leaf
            elif field is None or known_columns([name]) & set(hit_rows.EVENT_COLUMNS):
                scalars.setdefault(name, leaf)
    of_hits = {name: lists for name, lists in groups.items() if hit_rows.are_hits(list(lists))}
    return of_hits, scalars


def _id_leaves(leaves: Leaves) -> Leaves:
    """Of an id that is there in two spellings, GraphNeT's own comes first."""
    names = sorted(leaves, key=lambda name: name == "event_no")
    return {
        column: leaves[name]
        for name in names
        for column in known_columns([name]) & set(hit_rows.EVENT_COLUMNS)
    }


def _values(batch: Any, leaf: tuple[str, str | None]) -> tuple[Array, Any]:
    """How many values each event has, and all of them."""
    column, field = leaf
    values, counts = batch[column], np.ones(len(batch[column]), np.int64)
    if arrow.is_list(values.type):
        counts, values = arrow.unnested(values)
        return counts, values if field is None else arrow.field_of(values, field)
    values = values if field is None else arrow.field_of(values, field)
    return arrow.unnested(values) if arrow.is_list(values.type) else (counts, values)


def _first(batch: Any, leaf: tuple[str, str | None], is_id: bool = False) -> Array:
    """Each event's first value; NaN, or -1 for an id, where it has none."""
    counts, values = _values(batch, leaf)
    numbers = arrow.numbers(values, leaf[1] or leaf[0], is_id)
    return (
        first_of_each(counts, numbers, -1) if is_id else first_of_each(counts, as_floats(numbers))
    )


def _hits(batch: Any, lists: Leaves, headings: dict[str, Heading]) -> tuple[Array, Columns]:
    leaves = list(lists.values())
    found = {column: _values(batch, leaves[heading.index]) for column, heading in headings.items()}
    n_hits = found["time"][0]
    for column, (counts, _) in found.items():
        if not np.array_equal(counts, n_hits):
            cause = f"an event's lists of {headings[column].text} and of times differ in length"
            raise InputError(cause, "Make the file again.")
    return n_hits, arrow.our_columns({name: found[name][1] for name in found}, headings)


def _sizes(path: Path, groups: dict[str, Leaves]) -> dict[str, int]:
    leaves = {name: next(iter(lists.values())) for name, lists in groups.items()}
    sizes = dict.fromkeys(groups, 0)
    with ExitStack() as resources:
        columns = [column for column, _ in leaves.values()]
        for batch in arrow.ArrowFile(path, resources).batches(columns, _EVENTS_PER_BATCH):
            for name, leaf in leaves.items():
                sizes[name] += int(_values(batch, leaf)[0].sum())
    return sizes
