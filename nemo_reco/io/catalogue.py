"""Places on the sky, as people type them and as catalogues list them."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np
from astropy.coordinates import Angle
from astropy.table import Table
from astropy.units import UnitsError

from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.csv_header import BLANKS, SEPARATORS, cells_of
from nemo_reco.io.containers.text import read_text
from nemo_reco.io.faults import first_bytes, reading

Named = tuple[str, float, float]
"""A name, and ICRS coordinates in degrees."""
Rows = list[tuple[str, list[str]]]
"""The headings, and then the cells; each with its place in the file."""
_OF_ASTROPY = (".fits", ".fit", ".vot", ".xml", ".ecsv")
_ENDING = "(?:j?2000|icrs|fk5)?(?:in)?(d|deg|degrees?|°|h|hours?|rad|radians?|[hd]h?d?mm?ss*)?"
_HEADINGS = {
    "name": re.compile("(source|src|object|target|main)?(name|id)|source|object|target"),
    "ra": re.compile(f"(?:ra|rightascension|alpha|α){_ENDING}(?:j?2000|icrs)?"),
    "dec": re.compile(f"(?:dec?|decl|declination|delta|δ){_ENDING}(?:j?2000|icrs)?"),
}
_UNIT_LINE = re.compile(r"\b(deg(rees?)?|rad(ians?)?|hours?|h:?m:?s)\b", re.I)
_THREE = r"[-+]?\d\d? \d\d? \d\d?(?:[.,]\d*)?"
_LAST_PAIR = re.compile(rf"(?:(.*) )?({_THREE}) ({_THREE})|(?:(.*) )?(\S*[.,:]\S*) (\S+)")
_MARKS = str.maketrans({",": ".", "−": "-", "–": "-", "º": "°", "’": "'", "”": '"'})
_CURE = "Head the columns name, ra and dec, and give each angle in one of them."


def place_of(given: str | Sequence[float | str]) -> Named:
    text = given if isinstance(given, str) else ",".join(map(str, np.ravel(given)))
    cells = re.split(";" if ";" in text else "," if "," in text else r"\s+", text.strip(" ()"))
    if len(cells) != 2:
        raise InputError(f"'{text}' is not a place", "Give RA,DEC in degrees, as in 83.63,22.01.")
    return _named("", *cells)


def read_catalogue(path: Path) -> list[Named]:
    with reading(path):
        first_bytes(path)
        (_, headings), *rows = (_binary if path.suffix.lower() in _OF_ASTROPY else _text)(path)
        columns, places = _columns(headings), []
        if not {"ra", "dec"} <= columns.keys() or "ram" in map(str.lower, headings):
            raise InputError(f"the columns {', '.join(headings)[:200]} give no place", _CURE)
        (ra, ra_unit), (dec, dec_unit) = columns["ra"], columns["dec"]
        name = columns["name"][0] if "name" in columns else 0
        for place, cells in rows:
            if len(cells) <= max(ra, dec, name) or any(cells[len(headings) :]):
                cause = f"the line has {len(cells)} values, but the header names {len(headings)}"
                raise InputError(cause, "Separate the columns by semicolons.", place=place)
            with reading(path, place):
                label = "" if name in (ra, dec) else cells[name]
                places.append(_named(label, cells[ra], cells[dec], ra_unit, dec_unit))
        if not places:
            raise InputError("the catalogue lists no source", "Add a line for each.")
    return places


def _binary(path: Path) -> Rows:
    with warnings.catch_warnings(action="ignore"):  # of the units of columns that are not read
        table = Table.read(path)
    headings = [f"{name} {table[name].unit or ''}".strip() for name in table.colnames]
    rows = [(f"row {row.index + 1}", [str(cell).strip() for cell in row]) for row in table]
    return [("", headings), *rows]


def _text(path: Path) -> Rows:
    """The header may be under a title, and a line of units under the header."""
    lines = read_text(path).split("\n")
    first, separator, headings = _header(lines)
    rows: Rows = []
    for number, line in enumerate(lines[first:], first + 1):
        cells = _cells(line, separator)
        if separator == BLANKS and len(cells) > len(headings) and len(headings) <= 3:
            pair = _LAST_PAIR.fullmatch(" ".join(cells))  # blanks in a name, or in the angles
            cells = [cell for cell in pair.groups() if cell] if pair else cells
        if _UNIT_LINE.search(line) and not (rows or re.search(r"\d", line)):
            headings = [f"{a} {b}" for a, b in zip(headings, cells, strict=False)]
        elif re.search(r"\w", line) and line != lines[first - 1] and not re.match(r'[ "]*#', line):
            rows.append((f"line {number}", cells))
    return [("", headings), *rows]


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The number of its line, the separator, and the headings."""
    for (number, line), separator in product(enumerate(lines, 1), SEPARATORS):
        headings = _cells(re.sub(r" +([(\[])", r"\1", line.lstrip("# ")), separator)
        is_prose = separator == BLANKS and {"and", "in", "are", "of"} & {*headings}
        if {"ra", "dec"} <= _columns(headings).keys() and not is_prose:
            return number, separator, headings
    raise InputError("no line names a right ascension and a declination", _CURE)


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in cells_of(line, separator)]


def _columns(headings: list[str]) -> dict[str, tuple[int, str]]:
    """The place of each, and any unit that is stated. Of several that suit, the first is taken."""
    columns: dict[str, tuple[int, str]] = {}
    for (row, heading), (key, pattern) in product(enumerate(headings), _HEADINGS.items()):
        if match := pattern.fullmatch(re.sub(r"[^\w°]|_", "", heading.lower())):
            stated = "" if key == "name" else (match[1] or "")[:1]
            columns.setdefault(
                key, (row, {"h": "hourangle", "r": "rad", "": ""}.get(stated, "deg"))
            )
    return columns


def _named(name: str, ra: str, dec: str, ra_unit: str = "", dec_unit: str = "") -> Named:
    """A right ascension with minutes is in hours."""
    usual = "hourangle" if re.fullmatch(r"\d+[ :]+\d[\d :.,]*", ra.strip()) else "deg"
    if usual == "hourangle" and ra_unit not in ("", usual):
        cure = "Write it as 5h34m32s or as 83d38m, or take the unit out of the heading."
        raise InputError(f"'{ra.strip()}' looks like hours, but its column is not in hours", cure)
    ra_deg, dec_deg = _degrees(ra, ra_unit or usual), _degrees(dec, dec_unit or "deg")
    if not (0 <= ra_deg <= 360 and abs(dec_deg) <= 90):
        cure = "Right ascension runs from 0° to 360°, and declination from −90° to 90°."
        raise InputError(f"'{ra.strip()}', '{dec.strip()}' is not a place on the sky", cure)
    return name or f"RA {ra_deg % 360:.2f}°, Dec {dec_deg:+.2f}°", ra_deg % 360, dec_deg


def _degrees(text: str, unit: str) -> float:
    plain: str | float = text.translate(_MARKS).replace("''", '"').strip()
    with suppress(ValueError):  # Astropy reads no exponent
        plain = float(plain)
    try:
        with warnings.catch_warnings(action="ignore"):  # of 60 seconds, which rounding leaves
            return round(float(Angle(plain, unit).deg), 10)
    except (ValueError, UnitsError):
        cure = "Write it as 83.63, as 05:34:31.9 or as 5h34m31.9s."
        raise InputError(f"'{text.strip()[:40]}' is not an angle", cure) from None
