"""A report's numbers as JSON and CSV, and the directory that holds them."""

import json
import math
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco.io.atomic import claimed
from nemo_reco.io.table_files import spreadsheet_text

if TYPE_CHECKING:  # alerts check their directory here, and need no pandas
    from pandas import DataFrame

PAGE, SUMMARY = "index.html", "summary.json"
_FORMAT = {"format": "nemo-reco-study", "format_version": 1}


def write_csv(table: "DataFrame", path: Path) -> None:
    cells = table.map(_csv_cell)
    cells.to_csv(path, index=False, lineterminator="\r\n", errors="backslashreplace")


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    """Last of all, because it lists the folder's files."""
    files = sorted([SUMMARY, *(path.name for path in folder.iterdir())])
    text = json.dumps(_plain(_FORMAT | summary | {"files": files}), indent=1, allow_nan=False)
    (folder / SUMMARY).write_text(text + "\n", encoding="utf-8")


def check_directory(directory: Path, overwrite: bool) -> None:
    """Refuse, before any work, a directory that cannot or may not be written to."""
    if directory.is_dir():
        if not overwrite and any(not _is_unfinished(path) for path in directory.iterdir()):
            cure = "Add --overwrite, which leaves other files alone, or choose another name."
            raise InputError("the output directory exists and is not empty", cure, directory)
    elif os.path.lexists(directory):
        raise InputError("the output is a file", "Name a directory.", directory)
    elif not directory.parent.is_dir():
        raise InputError("the output's parent does not exist", "Create it first.", directory)
    if not os.access(directory if directory.is_dir() else directory.parent, os.W_OK):
        raise InputError("the output's directory is read-only", "Choose another.", directory)


def check_report_directory(directory: Path, overwrite: bool) -> None:
    check_directory(directory, overwrite)
    _check_are_free([directory / PAGE, directory / SUMMARY], _earlier_files(directory))


@contextmanager
def report_folder(directory: Path, top: Path) -> Iterator[Path]:
    """A folder to write a report to, whose files move to `directory` if the block ends well.
    Of what is there already, only files that the summary in `top` lists are replaced."""
    exists = directory.is_dir()
    with claimed(directory / ".report" if exists else directory) as ours:
        aside = directory / ".report.tmp" if exists else ours / "report"
        shutil.rmtree(aside, ignore_errors=True)  # that of a study that was killed
        aside.mkdir()
        try:
            yield aside
            if exists:
                _replace_report(aside, directory, _earlier_files(top))
            else:
                aside.rename(directory)
        finally:
            shutil.rmtree(aside, ignore_errors=True)


def _is_unfinished(path: Path) -> bool:
    return path.name.startswith(".report.") and path.suffix in (".tmp", ".partial")


def _check_are_free(paths: list[Path], earlier: list[str]) -> None:
    for path in paths:
        if path.is_dir() or (path.exists() and path.name not in earlier):
            cause = "this is in the report's way, and is no file of an earlier report"
            raise InputError(cause, "Move it, or choose another directory.", path)


def _replace_report(aside: Path, directory: Path, earlier: list[str]) -> None:
    """The summary goes first, so that it lists what a stop leaves; and the page last."""
    names = [path.name for path in aside.iterdir()]
    names.sort(key=lambda name: (name == PAGE, name != SUMMARY))
    _check_are_free([directory / name for name in names], earlier)
    for path in list(directory.iterdir()):
        if path.name in earlier and path.name not in names and path.is_file():
            path.unlink()
    for name in names:
        (aside / name).replace(directory / name)


def _earlier_files(directory: Path) -> list[str]:
    try:
        summary = json.loads((directory / SUMMARY).read_text(encoding="utf-8"))
        return list(summary["files"]) if summary["format"].startswith("nemo-reco-") else []
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return []


def _csv_cell(value: Any) -> str:
    if isinstance(value, str):
        return spreadsheet_text(value)
    return "" if _plain(value) is None else str(value)


def _plain(value: Any) -> Any:
    """As JSON can hold it: a number that is not finite becomes null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
