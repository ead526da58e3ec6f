"""Tables with one row per hit, in CSV or Parquet."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco.events import offsets_of
from nemo_reco.io.containers.csv_table import CsvTable, find_header
from nemo_reco.io.containers.headings import ID_COLUMNS, Heading, match_headings
from nemo_reco.io.containers.parquet import empty_column, is_parquet, open_parquet, plain
from nemo_reco.io.events import hit_rows
from nemo_reco.io.events.reader import BLOCK_HITS, RawEvents, Reader, Times, is_whole, rows_of
from nemo_reco.io.events.spool import Spool
from nemo_reco.io.ids import MISSING_ID, as_ids

_WANTED = (*hit_rows.EVENT_COLUMNS, *hit_rows.HIT_COLUMNS)
_ICECUBE_HEADINGS = {"dom_x", "dom_time"}


class _HitTableReader(Reader):
    def _gather(self, blocks: Iterator[Columns], headings: list[str], resources: ExitStack) -> None:
        """Spool the blocks, of which the first is empty and shows the columns."""
        empty, numbering = next(blocks), hit_rows.EventNumbering()
        hit_rows.check_columns(empty, headings)
        self._spool = Spool(
            resources, hit_rows.hit_columns(empty) | {"event": numbering.add(empty)}
        )
        for rows in blocks:
            self._spool.append(hit_rows.hit_columns(rows) | {"event": numbering.add(rows)})
        self.n_hits, self._table = numbering.n_hits, numbering.table
        self._offsets = offsets_of(self.n_hits)
        if not numbering.is_grouped:
            self._spool = self._spool.grouped("event", self.n_hits)
        first = self._spool.read(0, min(self._spool.n_rows, 10_000))
        if "tot" in first:
            self.sensor = "km3net"
        if not {"pos_x", "pmt_id"} & set(first) and is_whole(first["time"]):
            self.times = Times.RAW  # modules, channels and whole nanoseconds: as the DAQ gives them
        if {heading.strip().lower() for heading in headings} >= _ICECUBE_HEADINGS:
            self.medium = "ice"

    def read(self, start: int, stop: int) -> RawEvents:
        hits = self._spool.read(self._offsets[start], self._offsets[stop])
        del hits["event"]
        return RawEvents(self.n_hits[start:stop], hits, rows_of(self._table, start, stop))


class CsvHitsReader(_HitTableReader):
    format_name = "CSV hit table"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        header = find_header(path)
        return header is not None and bool({"event_id", "time"} & header.columns)

    def __init__(self, path: Path, resources: ExitStack) -> None:
        super().__init__(path, resources)
        header = find_header(path)
        assert header is not None
        self._gather(CsvTable(path, header, _WANTED).blocks(), header.headings, resources)


class ParquetHitsReader(_HitTableReader):
    format_name = "Parquet hit table"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        return is_parquet(head)

    def __init__(self, path: Path, resources: ExitStack) -> None:
        super().__init__(path, resources)
        file = open_parquet(path, resources)
        self._gather(_parquet_blocks(file), file.schema_arrow.names, resources)


def _parquet_blocks(file: Any) -> Iterator[Columns]:
    names = file.schema_arrow.names
    headings = match_headings(names, _WANTED)

    def columns(batch: Any) -> Columns:
        return {
            column: _numbers(plain(batch[names[heading.index]]), column, heading)
            for column, heading in headings.items()
        }

    wanted = [names[heading.index] for heading in headings.values()]
    yield columns({name: empty_column(file, name) for name in wanted})
    yield from map(columns, file.iter_batches(BLOCK_HITS, columns=wanted, use_threads=False))


def _numbers(values: Any, column: str, heading: Heading) -> Array:
    import pyarrow as pa

    try:
        if column in ID_COLUMNS and not pa.types.is_floating(values.type):
            ids = np.asarray(values.cast(pa.int64()).fill_null(MISSING_ID))
            if column == "event_id" and values.null_count:
                raise InputError(f"'{heading.text}' is empty in some rows", "Fill or remove them.")
            return ids
        # Times keep a narrow type, so that the check of their precision sees it.
        is_kept = column == "time" and values.type == pa.float32() and not heading.unit
        numbers = np.asarray(values if is_kept else values.cast(pa.float64(), safe=False))
    except pa.ArrowException:
        cause = f"the column '{heading.text}' of type {values.type} does not hold numbers"
        raise InputError(cause, "Give one row per hit, with numeric ids.") from None
    if column in ID_COLUMNS:
        return as_ids(numbers, heading.text, may_be_missing=column != "event_id")
    return numbers * heading.factor(column)
