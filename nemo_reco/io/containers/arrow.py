"""Parquet and Feather files, through Apache Arrow."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.headings import ID_COLUMNS, Heading, converted
from nemo_reco.io.faults import first_bytes, optional_package
from nemo_reco.io.ids import MISSING_ID

_PARQUET, _FEATHER, _OLD_FEATHER, _STREAM = b"PAR1", b"ARROW1", b"FEA1", b"\xff\xff\xff\xff"
_BLOCK_ROWS = 100_000


def is_arrow(head: bytes) -> bool:
    is_stream = head.startswith(_STREAM) and head[7:12] == b"\x00\x10\x00\x00\x00"
    return is_stream or head.startswith((_PARQUET, _FEATHER, _OLD_FEATHER))


def schema_of(path: Path, head: bytes) -> Any:
    """None for a file of another kind."""
    if not is_arrow(head):
        return None
    with ExitStack() as resources:
        return ArrowFile(path, resources).schema


class ArrowFile:
    def __init__(self, path: Path, resources: ExitStack) -> None:
        head, pa = first_bytes(path), optional_package("pyarrow", "parquet")
        self.kind = "Parquet" if head.startswith(_PARQUET) else "Feather"
        self.metadata: dict[bytes, bytes] = {}
        stream = resources.enter_context(path.open("rb"))
        if self.kind == "Parquet":
            # With a buffer, a large row group is decoded piece by piece.
            parquet = optional_package("pyarrow.parquet", "parquet")
            self._file = parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
            self.schema, self.metadata = self._file.schema_arrow, self._file.metadata.metadata or {}
            return
        if head.startswith(_FEATHER):
            file = pa.ipc.open_file(stream)
            self._stored = map(file.get_batch, range(file.num_record_batches))
        elif head.startswith(_OLD_FEATHER):
            file = optional_package("pyarrow.feather", "parquet").read_table(stream)
            self._stored = file.to_batches()
        else:
            self._stored = file = pa.ipc.open_stream(stream)
        self.schema = file.schema

    def batches(self, columns: list[str], n_rows: int) -> Iterator[Any]:
        """One pass over the file. The first batch is empty, and shows the types."""
        import pyarrow as pa

        yield {name: pa.nulls(0, self.schema.field(name).type) for name in columns}
        if self.kind == "Parquet":
            yield from self._file.iter_batches(n_rows, columns=columns, use_threads=False)
        else:
            for batch in self._stored:
                yield from (batch.slice(row, n_rows) for row in range(0, len(batch), n_rows))

    def blocks(self, headings: dict[str, Heading]) -> Iterator[Columns]:
        """The matched columns of a flat table."""
        names = {column: self.schema.names[heading.index] for column, heading in headings.items()}
        for batch in self.batches(list(names.values()), _BLOCK_ROWS):
            yield our_columns({column: batch[name] for column, name in names.items()}, headings)

    def numbers(self, names: Iterable[str]) -> Columns:
        """Whole columns of a small table, under their own names."""
        wanted = list(names)
        batches = list(self.batches(wanted, _BLOCK_ROWS))
        return {name: np.concatenate([numbers(b[name], name) for b in batches]) for name in wanted}


def plain(values: Any) -> Any:
    """An Arrow array or type without the wrapper that Awkward Array, for one, puts around it."""
    import pyarrow as pa

    if isinstance(values, pa.ExtensionArray):
        return values.storage
    return values.storage_type if isinstance(values, pa.BaseExtensionType) else values


def is_list(kind: Any) -> bool:
    import pyarrow as pa

    return isinstance(plain(kind), pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def fields_of(kind: Any) -> dict[str, Any]:
    """The types of a record's fields; none for any other type."""
    import pyarrow as pa

    fields = plain(kind) if pa.types.is_struct(plain(kind)) else ()
    return {field.name: field.type for field in fields}


def field_of(records: Any, name: str) -> Any:
    import pyarrow.compute as pc

    return plain(pc.struct_field(plain(records), [name]))


def unnested(lists: Any) -> tuple[Array, Any]:
    """The lengths of lists, and their joined values."""
    import pyarrow.compute as pc

    lengths = np.asarray(pc.list_value_length(plain(lists)).fill_null(0), np.int64)
    return lengths, plain(pc.list_flatten(plain(lists)))


def our_columns(arrays: dict[str, Any], matched: dict[str, Heading]) -> Columns:
    """Arrow arrays in our types and units."""
    stored = {
        column: numbers(arrays[column], heading.text, is_id=column in ID_COLUMNS)
        for column, heading in matched.items()
    }
    return converted(stored, matched)


def numbers(values: Any, name: str, is_id: bool = False) -> Array:
    """Whole numbers stay whole, with `MISSING_ID` in their gaps. Others have NaN there."""
    import pyarrow as pa

    values, kind = plain(values), plain(values.type)
    try:
        if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
            in_ns = pa.timestamp("ns") if pa.types.is_timestamp(kind) else pa.duration("ns")
            values, kind = values.cast(in_ns), pa.int64()
        if kind == pa.uint64() and not is_id and not values.null_count:
            return np.asarray(values)
        if pa.types.is_integer(kind) or (is_id and not pa.types.is_floating(kind)):
            return np.asarray(values.cast(pa.int64(), safe=is_id).fill_null(MISSING_ID))
        return np.asarray(values if kind == pa.float32() else values.cast("float64", safe=False))
    except pa.ArrowException:
        cause = f"the column '{name}' of type {values.type} does not hold numbers"
        raise InputError(cause, "Give numbers, also for ids.") from None
