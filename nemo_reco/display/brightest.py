"""The event that a report links to. A result holds no hits, so they are sought in its input."""

import os
import shlex
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.display.view import view_of
from nemo_reco.io.checkpoint import file_digest
from nemo_reco.io.events.registry import Opener
from nemo_reco.io.recorded_paths import places_of
from nemo_reco.io.result_file import folder_of
from nemo_reco.tables.events import Events
from nemo_reco.tables.provenance import InputRecord
from nemo_reco.tables.results import Results

PAGE = "brightest_event.html"
_LARGEST_PARSED_BYTES = 200e6
_READ_BY_ROW = ("nemo-reco events", "km3pipe HDF5", "KM3NeT offline ROOT", "KM3NeT online ROOT")


def brightest_row(results: Results) -> int:
    """Among the selected tracks, if there are any."""
    tracks = results.tracks.get("gsf", next(iter(results.tracks.values())))
    return int(np.lexsort([tracks["n_hits_used"], tracks["selected"]])[-1])


def draw_brightest(results: Results, results_name: str, folder: Path) -> str:
    """Write `PAGE` if the input is at hand. Return the command that draws the event, if any."""
    if not len(results) or "input_row" not in results.events:
        return ""
    best = brightest_row(results)
    record = results.provenance.inputs[results.events["input_index"][best]]
    row, name = int(results.events["input_row"][best]), Path(record.path).name
    # If the input is gone, or another by now, the report gives the command instead.
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=InputWarning):
        if event := _event_at(record, row, folder_of(results)):
            from nemo_reco.display.page import write_page

            title = f"{name}, event {event.event_id[0]}"
            write_page(view_of(event, results, None, title), folder / PAGE)
    words = ["nemo-reco", "show", name, "--row", str(row), "--tracks", results_name]
    for option in ("geometry", "table", "alignment"):
        if given := getattr(record, option):
            words += [f"--{option}", given if option == "table" else Path(given).name]
    return shlex.join([*words, "-o", "event.html"])


def _event_at(record: InputRecord, row: int, folder: Path) -> Events | None:
    """If it is quick to read, and needs no alignment."""
    geometry = next(iter(places_of(record.geometry or "", folder)), record.geometry)
    for path in [] if record.metadata.alignments else places_of(record.path, folder):
        is_quick = record.format in _READ_BY_ROW or path.stat().st_size < _LARGEST_PARSED_BYTES
        if is_quick and os.access(path, os.R_OK) and record.digest in (None, file_digest(path)):
            with Opener(geometry, record.table).open(path) as source:
                return source.read(row, row + 1)
    return None
