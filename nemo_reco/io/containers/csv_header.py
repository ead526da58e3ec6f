"""Find the header of a CSV file, and with it the separator, under any titles."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from nemo_reco.io.containers.headings import known_columns
from nemo_reco.io.containers.text import text_start

BLANKS = " "
SEPARATORS = (",", ";", "\t", "|", BLANKS)
_HEADER_WITHIN_LINES = 200


@dataclass(frozen=True)
class Header:
    line: str
    separator: str
    headings: list[str]
    """With the units of a line under the header, if there is one."""
    first_row: int
    """The number of the line at which the values start."""


def find_header(path: Path, of_flux: bool = False) -> Header | None:
    """The line, and its separator, that names the most known columns."""
    best, most = None, 1  # one known word does not make a header
    lines = text_start(path).split("\n")
    for number, line in enumerate(lines[:_HEADER_WITHIN_LINES], start=1):
        for separator in SEPARATORS if re.search("[a-df-zA-DF-Z]", line) else ():
            headings = cells_of(line.lstrip("# "), separator)
            count = len(known_columns(headings, of_flux))
            is_prose = separator == BLANKS and 2 * count <= len(headings)
            if count > most and not is_prose:
                best, most = Header(line, separator, headings, number + 1), count
    return best and _with_units(best, "".join(lines[best.first_row - 1 : best.first_row]))


def cells_of(line: str, separator: str) -> list[str]:
    if separator == BLANKS:
        return line.split()
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _with_units(header: Header, next_line: str) -> Header:
    units = [cell.strip(" -()[]") for cell in cells_of(next_line.lstrip("# "), header.separator)]
    has_number = any(re.search(r"\d", cell) and not re.search("[a-df-z]", cell) for cell in units)
    if has_number or next_line == header.line or len(units) != len(header.headings):
        return header
    pairs = zip(header.headings, units, strict=True)
    headings = [f"{name} [{unit}]" if unit else name for name, unit in pairs]
    return Header(header.line, header.separator, headings, header.first_row + 1)
