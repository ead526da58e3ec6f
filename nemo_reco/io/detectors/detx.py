"""KM3NeT's detector files, .detx (text, v1 to v5) and .datx (binary), read with km3det."""

import io
import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import vectors
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_WHOLE_FILE_BYTES
from nemo_reco.io.containers.text import numbered_fields, read_text, split_numbers, text_start
from nemo_reco.io.detectors.channel_map import ChannelMap, channel_address
from nemo_reco.io.faults import COPY_AGAIN
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.site import site_of_utm

_NEWEST_VERSION = 5
_FIRST_LINE = re.compile(r"-?\d+ (v\d+|\d+)", re.I)
_DATX_START = re.compile(rb"####..\x00\x00|....\x02\x00\x00\x00[Vv]\d", re.S)
_MODULE_FIELDS = {1: 4, 2: 4, 3: 4, 4: 12, 5: 13}
# Status bits for "disabled" and "out of sync". The other bits do not concern the hits.
_PMT_UNUSABLE = 1 << 0 | 1 << 5
_MODULE_UNUSABLE = 1 << 0 | 1 << 4

Lines = list[tuple[int, list[str]]]


def is_datx(path: Path, head: bytes) -> bool:
    return _DATX_START.match(head) is not None


def is_detx(path: Path, head: bytes) -> bool:
    lines = text_start(path).split("\n")
    # A long processing history may fill the first pages with comments.
    is_history = sum(line.startswith("#") for line in lines) > max(200, 0.8 * len(lines))
    return is_history or any(_is_first_line(split_numbers(line)) for line in lines)


def read_datx(path: Path) -> ChannelMap:
    from km3det.detector import read_datx as parse

    if path.stat().st_size > MAX_WHOLE_FILE_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_WHOLE_FILE_BYTES:,} bytes")
    stream = io.BytesIO(path.read_bytes())
    try:
        return _channel_map(parse(stream) | {"comments": _comments(stream.getvalue())})
    except (struct.error, IndexError):
        cause = "the file is truncated: it ends before its last module"
        raise InputError(cause, COPY_AGAIN, place=f"byte {stream.tell()}") from None
    except ValueError as error:
        if "not supported" in str(error):
            raise InputError(str(error), "Convert it to a .detx of version 5.") from None
        raise


def _comments(datx: bytes) -> list[str]:
    comments, start = [], 0
    while datx[start : start + 4] == b"####":
        end = start + 8 + int.from_bytes(datx[start + 4 : start + 8], "little")
        comments.append(datx[start + 8 : end].decode(errors="replace"))
        start = end
    return comments


def read_detx(path: Path) -> ChannelMap:
    from km3det.detector import read_detx as parse

    text = read_text(path)
    lines = [line for line in numbered_fields(text) if not line[1][0].startswith("#")]
    comments = [line for line in text.split("\n") if line.lstrip().startswith("#")]
    # Titles, and comments that run on without a #, come before the first line proper and may
    # look like it. No later line does, but for the dates right under a version tag.
    firsts = [row for row, (_, words) in enumerate(lines) if _is_first_line(words)]
    if not firsts:
        raise InputError("there is no line with the detector's id and version", COPY_AGAIN)
    tagged = [row for row in firsts if not lines[row][1][1].isdecimal()]
    lines = lines[(tagged or firsts)[-1] :]
    _check_layout(lines)
    try:
        texts = [" ".join(words) for _, words in lines]
        header = [*comments, *texts[:3]] if tagged else []
        return _channel_map(parse(io.StringIO("\n".join(texts))) | {"header": header})
    except InputError:
        raise
    except ValueError as error:
        word = str(error).rpartition(": ")[2].strip("'")
        place = next((f"line {number}" for number, words in lines if word in words), "")
        raise InputError(f"a number cannot be read ({error})", "Correct it.", place=place) from None


def _is_first_line(words: list[str]) -> bool:
    return _FIRST_LINE.fullmatch(" ".join(words)) is not None


def _check_layout(lines: Lines) -> None:
    """km3det trusts the counts in a file and names no line when it fails, so walk them first."""
    tag = lines[0][1][1].lower()
    version = int(tag[1:]) if tag.startswith("v") else 1
    if version not in _MODULE_FIELDS:
        raise InputError(
            f"this is .detx version {version}, and the newest known is {_NEWEST_VERSION}",
            "Upgrade nemo-reco, or convert the file.",
        )
    row = 4 if tag.startswith("v") else 1
    n_modules = _count(lines, row - 1, 1 if row == 4 else 2, "the number of modules")
    for _ in range(n_modules):
        n_pmts = _count(lines, row, _MODULE_FIELDS[version], "a module")
        for pmt_row in range(row + 1, row + 1 + n_pmts):
            _words(lines, pmt_row, (9,) if version >= 3 else (8, 9), "a PMT")
        row += 1 + n_pmts
    if row < len(lines):
        cause = f"there are lines after the last of the {n_modules} modules"
        raise InputError(cause, "Correct the number of modules.", place=f"line {lines[row][0]}")


def _words(lines: Lines, row: int, sizes: tuple[int, ...], what: str) -> list[str]:
    if row >= len(lines):
        cause = f"the file is truncated: it ends where {what} should follow"
        raise InputError(cause, COPY_AGAIN, place=f"line {lines[-1][0]}")
    number, words = lines[row]
    if len(words) not in sizes:
        cause = f"the line has {len(words)} values, but that of {what} has {sizes[0]}"
        raise InputError(cause, "Is the file truncated, or a line lost?", place=f"line {number}")
    return words


def _count(lines: Lines, row: int, size: int, what: str) -> int:
    word = _words(lines, row, (size,), what)[-1]
    if not word.isdecimal():
        raise InputError(f"'{word}' is not a count", "Correct it.", place=f"line {lines[row][0]}")
    return int(word)


def _channel_map(parsed: dict[str, Any]) -> ChannelMap:
    pmts = parsed["pmts"]
    modules = np.repeat(parsed["modules"], parsed["modules"]["n_pmts"])
    addresses = channel_address(pmts["module_id"], pmts["channel_id"])
    if len(np.unique(addresses)) < len(pmts):
        raise InputError("a module id occurs twice", "Ids must be unique.")
    # Raw hits name a module and a channel, so a file with made-up PMT ids is still of use.
    has_own_ids = len(np.unique(pmts["pmt_id"])) == len(pmts)
    is_unusable = (pmts["status"] & _PMT_UNUSABLE) | (modules["status"] & _MODULE_UNUSABLE)
    detector = Detector.from_arrays(
        vectors(pmts, "pos"),
        direction=vectors(pmts, "dir"),
        pmt_id=pmts["pmt_id"] if has_own_ids else addresses,
        module_id=pmts["module_id"],
        string_id=modules["du"],
        enabled=is_unusable == 0,
        sensor="km3net" if 31 in modules["n_pmts"] else None,
    )
    if parsed["utm_position"] is not None:
        site = site_of_utm(parsed["utm_ref_grid"], *parsed["utm_position"].tolist())
        detector = replace(detector, site=site)
    return ChannelMap(detector, pmts["channel_id"], pmts["t0"], detx=parsed)
