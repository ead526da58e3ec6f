"""Tables for other programs, as CSV, Parquet or FITS. They are written part by part."""

import csv
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco.io.faults import optional_package
from nemo_reco.io.ids import MISSING_ID

Labels = dict[str, tuple[str, str]]
"""Each column's unit and meaning."""
Writer = Callable[[Path, Columns, Labels, Iterator[Columns]], None]
"""It gets a table without rows, whose types all parts have. A missing whole number is
`MISSING_ID`."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_FITS_BLOCK = 2880


def spreadsheet_text(text: str) -> str:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def writer_for_table(path: Path) -> Writer:
    writers = {".csv": _write_csv, ".parquet": _write_parquet, ".fits": _write_fits}
    writers |= {".pq": _write_parquet, ".fit": _write_fits}
    if (suffix := path.suffix.lower()) not in writers:
        cure = "End it in .csv, .parquet or .fits."
        raise InputError("this kind of table cannot be written", cure, path)
    return writers[suffix]


def _is_missing(column: Array) -> Array:
    if column.dtype.kind == "f":
        return np.isnan(column)
    return column == MISSING_ID if column.dtype.kind == "i" else np.zeros(len(column), bool)


def _write_csv(path: Path, empty: Columns, labels: Labels, parts: Iterator[Columns]) -> None:
    def cells(column: Array) -> list[Any]:
        if column.dtype.kind == "U":
            return list(map(spreadsheet_text, column.tolist()))
        return list(np.where(_is_missing(column), "", column.astype(object)))

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(
            spreadsheet_text(f"{name} [{labels[name][0]}]" if labels[name][0] else name)
            for name in empty
        )
        for part in parts:
            writer.writerows(zip(*map(cells, part.values()), strict=True))


def _write_parquet(path: Path, empty: Columns, labels: Labels, parts: Iterator[Columns]) -> None:
    """Units are in each field's metadata, and in the YAML that Astropy looks for."""
    parquet, arrow = (optional_package(name, "parquet") for name in ("pyarrow.parquet", "pyarrow"))
    described = {k: dict(zip(("unit", "description"), labels[k], strict=True)) for k in empty}
    schema = arrow.schema(
        [arrow.field(k, arrow.array(empty[k]).type, metadata=described[k]) for k in empty],
        {
            "table_meta_yaml": json.dumps(
                {"datatype": [{"name": k} | _stated(described[k]) for k in empty]}
            ),
            **{
                f"table::len::{name}": str(column.itemsize // 4)
                for name, column in empty.items()
                if column.dtype.kind == "U"
            },
        },
    )
    with path.open("wb") as file, parquet.ParquetWriter(file, schema) as writer:
        for part in parts:
            columns = [
                arrow.array(column, mask=_is_missing(column) if column.dtype.kind == "i" else None)
                for column in part.values()
            ]
            writer.write_table(arrow.Table.from_arrays(columns, schema=schema))


def _stated(entries: dict[str, str]) -> dict[str, str]:
    return {key: text for key, text in entries.items() if text}


def _write_fits(path: Path, empty: Columns, labels: Labels, parts: Iterator[Columns]) -> None:
    """Astropy makes the headers. It cannot stream a table, and needs 2 GB for a million rows, so
    the rows are appended here."""
    from astropy.io import fits

    formats = {"b": "L", "i": "K", "f": "D"}
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column(
                name,
                formats.get(column.dtype.kind, f"{column.itemsize // 4}A"),
                unit=labels[name][0] or None,
                null=MISSING_ID if column.dtype.kind == "i" else None,
            )
            for name, column in empty.items()
        ],
        name="EVENTS",
    )
    header, primary = table.header, fits.PrimaryHDU().header.tostring().encode()
    header["RADESYS"] = "ICRS"
    for number, name in enumerate(empty, 1):
        header.comments[f"TTYPE{number}"] = labels[name][1][:40]
    with path.open("wb") as file:
        file.write(primary + header.tostring().encode())
        for part in parts:
            rows = np.rec.fromarrays([_as_in_fits(column) for column in part.values()])
            header["NAXIS2"] += len(rows)
            file.write(rows.tobytes())
        file.write(bytes(-file.tell() % _FITS_BLOCK))
        file.seek(len(primary))
        file.write(header.tostring().encode())


def _as_in_fits(column: Array) -> Array:
    """Text is ASCII there, so other letters become escapes."""
    if column.dtype.kind == "U":
        text = np.char.encode(column, "ascii", "backslashreplace")
        return text.astype(f"S{column.itemsize // 4}")
    if column.dtype.kind == "b":
        return np.where(column, b"T", b"F")
    return column.astype(column.dtype.newbyteorder(">"))
