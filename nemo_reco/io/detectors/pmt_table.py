"""A detector as a CSV file with one row per PMT."""

from pathlib import Path

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_PMTS
from nemo_reco.detector.geometry import Detector
from nemo_reco.events import DIRECTION, POSITION, concatenate_columns, vectors
from nemo_reco.io.containers.csv_table import CsvTable, find_header
from nemo_reco.io.containers.headings import missing_column
from nemo_reco.io.detectors.channel_map import ChannelMap, channel_address
from nemo_reco.io.ids import MISSING_ID

_IDS = ("pmt_id", "id", "sensor_id")
_COLUMNS = (*_IDS, *POSITION, *DIRECTION, "module_id", "string_id", "enabled", "channel", "t0")


def is_pmt_table(path: Path, head: bytes) -> bool:
    header = find_header(path)
    return header is not None and "event_id" not in header.columns


def read_pmt_table(path: Path) -> ChannelMap:
    header = find_header(path)
    assert header is not None
    blocks, count = [], 0
    for block in CsvTable(path, header, _COLUMNS).blocks():
        if "pos_x" not in block:
            raise missing_column("pos_x", header.headings)
        blocks.append(block)
        count += len(block["pos_x"])
        if count > MAX_PMTS:
            raise InputError(f"there are more PMTs than the limit of {MAX_PMTS:,}")
    pmts = concatenate_columns(blocks)
    for name, column in pmts.items():
        is_blank = (column == MISSING_ID) | ~np.isfinite(column)
        if name not in DIRECTION and is_blank.any():
            place = f"PMT row {np.flatnonzero(is_blank)[0] + 1}"
            raise InputError(f"{name} is blank or not finite", "Fill it in.", place=place)
    has_channels = "module_id" in pmts and "channel" in pmts
    pmt_id = next((pmts[name] for name in _IDS if name in pmts), None)
    if pmt_id is None and not has_channels:
        raise missing_column("pmt_id", header.headings)
    detector = Detector.from_arrays(
        vectors(pmts, "pos"),
        direction=vectors(pmts, "dir") if "dir_x" in pmts else None,
        pmt_id=channel_address(pmts["module_id"], pmts["channel"]) if pmt_id is None else pmt_id,
        module_id=pmts.get("module_id"),
        string_id=pmts.get("string_id"),
        enabled=pmts.get("enabled"),
    )
    return ChannelMap(detector, pmts["channel"] if has_channels else None, pmts.get("t0"))
