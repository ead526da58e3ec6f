"""Opening Parquet files."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from nemo_reco.io.faults import optional_package


def is_parquet(head: bytes) -> bool:
    return head.startswith(b"PAR1")


def open_parquet(path: Path, resources: ExitStack) -> Any:
    parquet = optional_package("pyarrow.parquet", "parquet")
    # With a buffer, a large row group is decoded piece by piece.
    return resources.enter_context(parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False))


def plain(values: Any) -> Any:
    """An Arrow array or type without the wrapper that Awkward Array, for one, puts around it."""
    import pyarrow as pa

    if isinstance(values, pa.ExtensionArray):
        return values.storage
    return values.storage_type if isinstance(values, pa.BaseExtensionType) else values


def empty_column(file: Any, name: str) -> Any:
    import pyarrow as pa

    return pa.nulls(0, file.schema_arrow.field(name).type)
