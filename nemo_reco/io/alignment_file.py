"""Alignments as versioned JSON; docs/results.md describes the format."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arguments import Name, check_arguments, loaded
from nemo_reco._support.arrays import Columns
from nemo_reco._support.errors import InputError
from nemo_reco.io.atomic import Kind, written_aside
from nemo_reco.io.containers.json_document import document, write_document
from nemo_reco.io.ids import as_ids
from nemo_reco.settings.reconstruction import CalibrationError
from nemo_reco.tables.alignment import STRING_ERRORS, STRING_VALUES, Alignment
from nemo_reco.tables.events import POSITION

FORMAT = "nemo-reco-alignment"
FORMAT_VERSION = 1
_CURE = "Make it again with nemo-reco align."
_COLUMNS = {
    "strings": ("string_id", *STRING_VALUES, *STRING_ERRORS, "n_tracks"),
    "modules": ("module_id", "string_id", *POSITION, "offset_ns", "offset_error_ns"),
}


def write_alignment(
    alignment: Alignment | Name, path: str | os.PathLike[str], *, overwrite: bool | None = None
) -> None:
    """Store an alignment as JSON, for `read_alignment` or ``nemo-reco run --alignment``.

    Parameters
    ----------
    alignment : Alignment, str or path
        What to store.
    path : str or path
        The file to write.
    overwrite : bool, optional
        As for `write_results`.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.write_alignment(nemo_reco.align(nemo_reco.simulate(50)), "alignment.json")
    """
    check_arguments(write_alignment, locals())
    alignment = loaded(alignment, read_alignment)
    if inputs := alignment.provenance.get("inputs"):
        names = {"inputs": [Path(file).name for file in inputs]}
        alignment = replace(alignment, provenance=alignment.provenance | names)
    with written_aside(path, Kind.ALIGNMENT, overwrite, alignment.read_from) as aside:
        write_document(aside, FORMAT, FORMAT_VERSION, alignment)


def read_alignment(path: str | os.PathLike[str]) -> Alignment:
    """Read an alignment that `write_alignment` or ``nemo-reco align`` stored.

    Parameters
    ----------
    path : str or path
        The JSON file.

    Returns
    -------
    Alignment
        For the `alignment` of `reconstruct`.

    Raises
    ------
    InputError
        If the file is missing, damaged or of no known format.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.write_alignment(nemo_reco.align(nemo_reco.simulate(50)), "alignment.json")
    >>> nemo_reco.read_alignment("alignment.json")
    <Alignment of 81 strings>
    """
    check_arguments(read_alignment, locals())
    with document(Path(path), FORMAT, FORMAT_VERSION, "an alignment", _CURE) as content:
        strings, modules = (_table(content, name) for name in _COLUMNS)
        errors = CalibrationError.of(content["calibration_error"]).model_dump()
        if not np.array_equal(strings["string_id"], np.unique(modules["string_id"])):
            raise InputError("the strings are not those of the modules", _CURE)
        errors = {key: value or 0.0 for key, value in errors.items()}
        others = content["is_complete"], content["provenance"]
        return Alignment(strings, modules, errors, *others, read_from=(Path(path).resolve(),))


def _table(content: dict[str, Any], table: str) -> Columns:
    """Sorted by its first column."""
    columns = {name: np.array(content[table][name]) for name in _COLUMNS[table]}
    ids = columns[_COLUMNS[table][0]]
    for name, column in columns.items():
        is_numeric = column.dtype.kind in "if" and np.isfinite(column).all()
        if not is_numeric or column.shape != (ids.size,) or not ids.size:
            cause = f"this is not a list of {ids.size or 'some'} finite numbers"
            raise InputError(cause, _CURE, place=f"{table}/{name}")
        is_whole = name.endswith("_id") or name == "n_tracks"
        columns[name] = as_ids(column, name) if is_whole else column.astype(float)
    return {name: column[np.argsort(ids)] for name, column in columns.items()}
