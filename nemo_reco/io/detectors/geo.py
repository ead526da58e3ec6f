"""Prometheus's .geo detector files: one sensor without orientation to a line."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.text import numbered_fields, read_text, text_start
from nemo_reco.io.detectors.channel_map import ChannelMap, sensor_address
from nemo_reco.io.ids import as_ids
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.site import Site
from nemo_reco.telescope.volume import floor_z_m

_MODULES_HEADING = re.compile(r"^[^\S\n]*#+\s*modules\s*#+[\s;]*$", re.I | re.M)
_SHALLOWEST_M = 200.0


def is_geo(path: Path, head: bytes) -> bool:
    return _MODULES_HEADING.search(text_start(path)) is not None


def read_geo(path: Path) -> ChannelMap:
    medium, rows, is_in_modules = "water", [], False
    for number, words in numbered_fields(read_text(path)):
        if words[0].startswith("#"):
            is_in_modules |= _MODULES_HEADING.match(" ".join(words)) is not None
        elif is_in_modules:
            rows.append(_module(words, number))
        elif re.fullmatch("medium:?ice", "".join(words).lower()):
            medium = "ice"
    table = np.array(rows).reshape(-1, 5)
    string_id = as_ids(table[:, 3], "string_id")
    detector = Detector.from_arrays(
        table[:, :3],
        pmt_id=sensor_address(string_id, as_ids(table[:, 4], "sensor_id")),
        module_id=np.arange(len(table)),
        string_id=string_id,
        medium=medium,
    )
    if medium == "ice" or not len(table) or table[:, 2].max() > -_SHALLOWEST_M:
        return ChannelMap(detector)
    depth_m = -floor_z_m(detector)
    note = f"z is taken to count from the surface, with the floor at a depth of {depth_m:,.0f} m"
    return ChannelMap(replace(detector, site=Site(np.nan, np.nan, 0.0, depth_m)), notes=(note,))


def _module(words: list[str], line_number: int) -> list[float]:
    try:
        x, y, z, string_id, sensor_id = map(float, words)
    except ValueError:
        raise InputError(
            f"'{' '.join(words)[:80]}' is not a module",
            "Give five numbers: x y z string_id sensor_id.",
            place=f"line {line_number}",
        ) from None
    return [x, y, z, string_id, sensor_id]
