"""Our JSON files, which name their format and its version."""

import json
from pathlib import Path
from typing import Any

from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.text import read_text
from nemo_reco.io.faults import check_format_version

_LONGEST_LINE = 30_000_000
"""Most programs save JSON as one line."""


def document_text(name: str, version: int, entries: dict[str, Any]) -> str:
    """One line for each entry."""
    content = {"format": name, "format_version": version} | entries
    lines = (
        f'"{key}": {json.dumps(value, separators=(",", ":"))}' for key, value in content.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read_document(path: Path, name: str, newest: int, what: str, cure: str) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path, _LONGEST_LINE))
    except json.JSONDecodeError as error:
        raise InputError(
            f"this is not JSON ({error.msg})", cure, place=f"line {error.lineno}"
        ) from None
    if not isinstance(content, dict) or content.get("format") != name:
        raise InputError(f"this is not {what}", cure)
    check_format_version(float(content["format_version"]), newest)
    return content
