"""Tables of SQLite databases, which are only ever read."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.headings import Heading, converted
from nemo_reco.io.faults import first_bytes
from nemo_reco.io.ids import MISSING_ID, as_floats

_BLOCK_ROWS = 20_000
_JOURNAL_MODE_BYTE, _WRITE_AHEAD = 18, b"\x02"


def is_sqlite(head: bytes) -> bool:
    return head.startswith(b"SQLite format 3\x00")


class Database:
    def __init__(self, path: Path, resources: ExitStack) -> None:
        file = path.resolve()
        # Even a reader would make files beside a write-ahead database, or fail where it cannot.
        is_write_ahead = first_bytes(path).startswith(_WRITE_AHEAD, _JOURNAL_MODE_BYTE)
        is_at_rest = is_write_ahead and not file.with_name(f"{file.name}-wal").exists()
        address = f"{file.as_uri()}?mode=ro&immutable={int(is_at_rest)}"
        self._connection = resources.enter_context(closing(sqlite3.connect(address, uri=True)))
        self._connection.text_factory = lambda text: text.decode("utf-8", "replace")
        listed = self._connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        self.headings = {name: self._headings_of(name) for (name,) in listed.fetchall()}
        """Of each table."""

    def n_rows(self, table: str) -> int:
        return int(self._connection.execute(f"SELECT count(*) FROM {_quoted(table)}").fetchone()[0])

    def blocks(self, table: str, headings: dict[str, Heading]) -> Iterator[Columns]:
        """The matched columns. The first block is empty."""
        names = {
            column: self.headings[table][heading.index] for column, heading in headings.items()
        }
        for block in self._stored(table, list(names.values())):
            yield converted({column: block[name] for column, name in names.items()}, headings)

    def numbers(self, table: str, names: Iterable[str]) -> Columns:
        """Whole columns of a small table, under their own names."""
        blocks = list(self._stored(table, list(names)))
        return {name: _joined([block[name] for block in blocks]) for name in blocks[0]}

    def _headings_of(self, table: str) -> list[str]:
        query = "SELECT name FROM pragma_table_info(?)"
        return [name for (name,) in self._connection.execute(query, [table])]

    def _stored(self, table: str, names: list[str]) -> Iterator[Columns]:
        yield {name: np.zeros(0, np.int64) for name in names}
        query = f"SELECT {', '.join(map(_quoted, names))} FROM {_quoted(table)} NOT INDEXED"
        cursor = self._connection.execute(query)
        while rows := cursor.fetchmany(_BLOCK_ROWS):
            columns = zip(names, zip(*rows, strict=True), strict=True)
            yield {name: _numbers(cells, name, table) for name, cells in columns}


def _quoted(name: str) -> str:
    """A name stays a name, whatever it holds."""
    return '"' + name.replace('"', '""') + '"'


def _joined(blocks: list[Array]) -> Array:
    if all(block.dtype.kind == "i" for block in blocks):
        return np.concatenate(blocks)
    return np.concatenate([as_floats(block) for block in blocks])


def _numbers(cells: Sequence[Any], name: str, table: str) -> Array:
    """SQLite lets any cell hold anything. Whole numbers stay whole, with `MISSING_ID` in gaps."""
    values = np.array(cells)
    if values.dtype.kind in "if":
        return values
    known = [_number(cell, name, table) for cell in cells]
    gap = np.nan if any(isinstance(cell, float) for cell in known) else MISSING_ID
    return np.array([gap if cell is None else cell for cell in known])


def _number(cell: Any, name: str, table: str) -> float | None:
    if cell is None or isinstance(cell, int | float):
        return cell
    if isinstance(cell, str):
        text = cell.strip()
        with suppress(ValueError):
            return int(text) if text.isdecimal() and int(text) < 2**63 else float(text or "nan")
    raise InputError(
        f"{repr(cell)[:40]} is not a number",
        "Store numbers. Python's sqlite3 stores NumPy's as bytes, unless they are converted.",
        place=f"table '{table}', column '{name}'",
    )
