"""Our JSON files, which name their format and its version."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.text import read_text
from nemo_reco.io.faults import check_format_version, reading

_LONGEST_LINE = 30_000_000
"""Most programs save JSON as one line."""


def write_document(path: Path, name: str, version: int, record: Any) -> None:
    """One line for each field of a dataclass."""
    entries = {
        field.name: as_plain(getattr(record, field.name)) for field in fields(record) if field.repr
    }
    content = {"format": name, "format_version": version} | entries
    lines = (
        f'"{key}": {json.dumps(value, separators=(",", ":"))}' for key, value in content.items()
    )
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


@contextmanager
def document(path: Path, name: str, newest: int, what: str, cure: str) -> Iterator[dict[str, Any]]:
    """Its entries. Within the block, a fault names the file, and so does an entry that it lacks."""
    with reading(path):
        try:
            content = json.loads(read_text(path, _LONGEST_LINE))
        except json.JSONDecodeError as error:
            cause = f"this is not JSON ({error.msg})"
            raise InputError(cause, cure, place=f"line {error.lineno}") from None
        if not isinstance(content, dict) or content.get("format") != name:
            raise InputError(f"this is not {what}", cure)
        try:
            check_format_version(float(content["format_version"]), newest)
            yield content
        except KeyError as error:
            raise InputError(f"the entry {error} is missing", cure) from None


def as_plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: as_plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [as_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value
