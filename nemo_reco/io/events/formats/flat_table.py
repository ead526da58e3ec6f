"""Tables with one row per hit: CSV, Parquet, Feather, and GraphNeT's SQLite."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from nemo_reco._support.arrays import Columns
from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.arrow import ArrowFile, schema_of
from nemo_reco.io.containers.csv_header import find_header
from nemo_reco.io.containers.csv_table import CsvTable
from nemo_reco.io.containers.headings import known_columns, match_headings, notes_on_unused
from nemo_reco.io.containers.sqlite import Database, is_sqlite
from nemo_reco.io.events import hit_rows
from nemo_reco.io.events.graphnet_truth import TRUTH_TABLES, truth_by_id, truth_columns
from nemo_reco.io.events.spool import SpooledReader
from nemo_reco.io.faults import reading

_WANTED = (*hit_rows.EVENT_COLUMNS, *hit_rows.DATE_COLUMNS, *hit_rows.HIT_COLUMNS)


class _HitTableReader(SpooledReader):
    def _gather(
        self, blocks: Iterator[Columns], headings: list[str], path: Path, resources: ExitStack
    ) -> None:
        """Spool the blocks, of which there is at least one."""
        matched = match_headings(headings, _WANTED)
        hit_rows.check_columns(matched, headings)
        gathered = hit_rows.HitRows()
        for rows in blocks:
            self._spool.append(gathered.add(rows))
        self.n_hits, self._table = gathered.n_hits, gathered.table
        self.medium = hit_rows.medium_of(headings)
        if not gathered.is_grouped:
            self._spool = self._spool.grouped("event", self.n_hits, resources)
        gathered.check_not_joined(self)
        self.notes += [*notes_on_unused(headings, matched, path), *gathered.clocks.notes]

    def _add_truth(self, stored: Columns, headings: list[str]) -> None:
        self._truth, notes = truth_by_id(stored, self._table["event_id"], headings)
        self.notes += notes


class CsvHitsReader(_HitTableReader):
    format_name = "CSV hit table"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        header = find_header(path)
        return header is not None and bool({"event_id", "time"} & known_columns(header.headings))

    def __init__(self, path: Path, resources: ExitStack, table: str | None) -> None:
        super().__init__(path, resources, table)
        header = find_header(path)
        assert header is not None
        rows = CsvTable(path, header, match_headings(header.headings, _WANTED))
        self._gather(rows.blocks(), header.headings, path, resources)


class ArrowHitsReader(_HitTableReader):
    format_name = "Parquet or Feather hit table"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        if (schema := schema_of(path, head)) is None:
            return False
        columns = known_columns(schema.names)
        return "pos_x" not in columns or bool({"event_id", "time"} & columns)

    def __init__(self, path: Path, resources: ExitStack, table: str | None) -> None:
        super().__init__(path, resources, table)
        file = ArrowFile(path, resources)
        self.format_name, headings = f"{file.kind} hit table", file.schema.names
        self._gather(file.blocks(match_headings(headings, _WANTED)), headings, path, resources)
        if beside := _truth_file(path):
            with reading(beside):
                truth = ArrowFile(beside, resources)
                self._add_truth(truth.numbers(truth_columns(truth.schema.names)), headings)


class SqliteHitsReader(_HitTableReader):
    format_name = "SQLite hit table"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        return is_sqlite(head)

    def __init__(self, path: Path, resources: ExitStack, table: str | None) -> None:
        super().__init__(path, resources, table)
        with ExitStack() as while_reading:
            database = Database(path, while_reading)
            table = hit_rows.chosen_table(_tables_of_hits(database), table, path)
            headings = database.headings[table]
            self.notes.append(f"the hits are from the table {table}")
            blocks = database.blocks(table, match_headings(headings, _WANTED))
            self._gather(blocks, headings, path, resources)
            for name, stored in database.headings.items():
                if name.lower() in TRUTH_TABLES and truth_columns(stored) and not self._truth:
                    self._add_truth(database.numbers(name, truth_columns(stored)), headings)


def _tables_of_hits(database: Database) -> dict[str, int]:
    sizes = {
        name: database.n_rows(name)
        for name, headings in database.headings.items()
        if hit_rows.are_hits(headings) and name.lower() not in TRUTH_TABLES
    }
    if not sizes:
        cause = f"none of the tables ({', '.join(database.headings)[:300]}) holds hits"
        raise InputError(cause, "One needs an event id, a time, and positions or PMT ids.")
    return sizes


def _truth_file(path: Path) -> Path | None:
    """GraphNeT puts the truth of ``X/X_7.parquet`` in ``truth/truth_7.parquet`` or, unmerged,
    that of ``X/7_X.parquet`` in ``truth/7_truth.parquet``."""
    folder = path.absolute().parent
    table = re.escape(folder.name)
    for name in TRUTH_TABLES:
        twin, n_found = re.subn(rf"^{table}(?=_)|(?<=_){table}(?=\.)", name, path.name, count=1)
        if n_found and (folder.parent / name / twin).is_file():
            return folder.parent / name / twin
    return None
