"""The event that a report links to. A result holds no hits, so they are sought in its input."""

import shlex
import warnings
from pathlib import Path

import numpy as np

from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.display.view import view_of
from nemo_reco.io.events.registry import Opener
from nemo_reco.tables.results import Results

PAGE = "brightest_event.html"
_LARGEST_PARSED_BYTES = 200e6
_READ_BY_ROW = ("nemo-reco events", "km3pipe HDF5", "KM3NeT offline ROOT", "KM3NeT online ROOT")


def brightest_row(results: Results) -> int:
    """Among the selected tracks, if there are any."""
    tracks = results.tracks.get("gsf", next(iter(results.tracks.values())))
    return int(np.lexsort([tracks["n_hits_used"], tracks["selected"]])[-1])


def draw_brightest(results: Results, results_path: Path, folder: Path) -> str:
    """Write `PAGE` if the input is at hand. Return the command that draws the event, if any."""
    if not len(results) or "input_row" not in results.events:
        return ""
    best = brightest_row(results)
    record = results.provenance.inputs[results.events["input_index"][best]]
    row, geometry = int(results.events["input_row"][best]), record.geometry
    path = _found(record.path, results_path.parent)
    is_quick = path.is_file() and (
        record.format in _READ_BY_ROW or path.stat().st_size < _LARGEST_PARSED_BYTES
    )
    if is_quick and not record.metadata.alignments:
        from nemo_reco.display.page import write_page

        opener = Opener(geometry and _found(geometry, results_path.parent), record.table)
        try:
            with (
                warnings.catch_warnings(action="ignore", category=InputWarning),
                opener.open(path) as source,
            ):
                event = source.read(row, row + 1)
            if len(event):
                title = f"{path.name}, event {event.event_id[0]}"
                write_page(view_of(event, results, None, title), folder / PAGE)
        except InputError:
            pass  # it is another file by now, and the report gives the command instead
    words = ["nemo-reco", "show", record.path, "--row", str(row), "--tracks", str(results_path)]
    for name in ("geometry", "table", "alignment"):
        if given := getattr(record, name):
            words += [f"--{name}", given]
    return shlex.join([*words, "-o", "event.html"])


def _found(name: str, beside: Path) -> Path:
    """Where it was, or else beside the result."""
    moved = beside / Path(name).name
    return moved if moved.is_file() and not Path(name).is_file() else Path(name)
