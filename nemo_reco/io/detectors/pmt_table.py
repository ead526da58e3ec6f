"""A detector as a CSV, Parquet or Feather table with one row per PMT."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_PMTS
from nemo_reco.io.containers.arrow import ArrowFile, is_arrow, schema_of
from nemo_reco.io.containers.csv_header import find_header
from nemo_reco.io.containers.csv_table import CsvTable
from nemo_reco.io.containers.headings import (
    known_columns,
    match_headings,
    missing_column,
    notes_on_unused,
)
from nemo_reco.io.detectors.channel_map import ChannelMap, channel_address, sensor_address
from nemo_reco.io.faults import first_bytes
from nemo_reco.io.ids import MISSING_ID
from nemo_reco.io.placeholders import empty_among, notes_on_empty
from nemo_reco.tables.events import DIRECTION, POSITION, concatenate_columns
from nemo_reco.telescope.geometry import detector_of

_FLAGS = ("enabled", "disabled")
_IDS = ("pmt_id", "id", "sensor_id")
_COLUMNS = (*_IDS, *POSITION, *DIRECTION, "module_id", "string_id", "channel", "t0", *_FLAGS)
_OF_ICECUBE = {"dom_x", "rde"}
"""Headings of GraphNeT's table of its sensors."""


def is_pmt_table(path: Path, head: bytes) -> bool:
    if (schema := schema_of(path, head)) is not None:
        return "event_id" not in known_columns(schema.names)
    header = find_header(path)
    return header is not None and "event_id" not in known_columns(header.headings)


def read_pmt_table(path: Path) -> ChannelMap:
    with ExitStack() as resources:
        headings, blocks = _opened(path, resources)
        pmts = _gathered(blocks, headings)
    empty = empty_among(pmts, set(pmts) - set(POSITION)) if len(pmts["pos_x"]) > 1 else set()
    pmts = {name: column for name, column in pmts.items() if name not in empty}
    notes = notes_on_unused(headings, match_headings(headings, _COLUMNS), path)
    notes = [f"in {path.name}, {note}" for note in [*notes, *notes_on_empty(empty)]]
    for name, column in pmts.items():
        is_blank = (column == MISSING_ID) | ~np.isfinite(column)
        if name not in DIRECTION and is_blank.any():
            place = f"PMT row {np.flatnonzero(is_blank)[0] + 1}"
            raise InputError(f"{name} is blank or not finite", "Fill it in.", place=place)
    has_channels = "module_id" in pmts and "channel" in pmts
    pmt_id = next((pmts[name] for name in _IDS if name in pmts), None)
    is_per_string = pmt_id is not None and len(np.unique(pmt_id)) < len(pmt_id)
    if is_per_string and pmt_id is pmts.get("sensor_id") and "string_id" in pmts:
        pmt_id = sensor_address(pmts["string_id"], pmts["sensor_id"])
    if pmt_id is None and not has_channels:
        raise missing_column("pmt_id", headings)
    detector = detector_of(
        pmts,
        pmt_id=channel_address(pmts["module_id"], pmts["channel"]) if pmt_id is None else pmt_id,
        enabled=(pmts.get("enabled", 1) != 0) & (pmts.get("disabled", 0 * pmts["pos_x"]) == 0),
        medium="ice" if {text.strip().lower() for text in headings} >= _OF_ICECUBE else "water",
    )
    return ChannelMap(
        detector, pmts["channel"] if has_channels else None, pmts.get("t0"), tuple(notes)
    )


def _opened(path: Path, resources: ExitStack) -> tuple[list[str], Iterator[Columns]]:
    if is_arrow(first_bytes(path)):
        file = ArrowFile(path, resources)
        return file.schema.names, file.blocks(match_headings(file.schema.names, _COLUMNS))
    header = find_header(path)
    assert header is not None
    table = CsvTable(path, header, match_headings(header.headings, _COLUMNS))
    return header.headings, table.blocks()


def _gathered(blocks: Iterator[Columns], headings: list[str]) -> Columns:
    kept, count = [], 0
    for block in blocks:
        if "pos_x" not in block:
            raise missing_column("pos_x", headings)
        kept.append(block)
        count += len(block["pos_x"])
        if count > MAX_PMTS:
            raise InputError(f"there are more PMTs than the limit of {MAX_PMTS:,}")
    return concatenate_columns(kept)
