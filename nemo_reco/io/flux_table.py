"""A user's table of a flux, as CSV, in the units that papers use."""

import re
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.csv_table import CsvTable, find_header
from nemo_reco.io.containers.headings import FLUX_COLUMNS, FLUX_HEADING, known_columns
from nemo_reco.io.containers.text import text_start
from nemo_reco.io.faults import first_bytes, reading

_SIZES = {
    "energy": {"mev": 1e-3, "gev": 1.0, "tev": 1e3, "pev": 1e6},
    "area": {"cm": 1e-4, "m": 1.0, "km": 1e6},
    "time": {"s": 1.0, "sec": 1.0, "yr": 3.15576e7, "year": 3.15576e7},
    "angle": {"sr": 1.0},
}
_DIMENSION = {unit: dimension for dimension, units in _SIZES.items() for unit in units}
_PLAIN = str.maketrans("⁻−⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789", "{}$^*")
_UNIT = rf"(?<![a-z])(?:{'|'.join(_DIMENSION)})(?![a-z])"
_RUN_OF_UNITS = re.compile(rf"(?:(?:\bper\b|[ /(\[])*{_UNIT}[-\d .·)\]]*)+")
_CURE = "Give it as in GeV-1 cm-2 s-1 sr-1, or as GeV cm-2 s-1 sr-1 for E² times the flux."


def read_flux_table(path: Path) -> Array:
    """Rows of energy (GeV), cos_zenith if it is there, and flux (per GeV m² s sr)."""
    with reading(path):
        first_bytes(path)
        header = find_header(path, of_flux=True)
        if header is None or not {"energy", "flux"} <= known_columns(header.headings, True):
            cure = "Head the columns energy and flux, and cos_zenith if there is one."
            raise InputError("there is no header that names an energy and a flux", cure)
        table = CsvTable(path, header, FLUX_COLUMNS)
        rows = np.concatenate([np.column_stack([*block.values()]) for block in table.blocks()])
        used = {heading.text for heading in table.headings.values()}
        unread = [text for text in map(str.strip, table.all_headings) if text and text not in used]
        if unread and "cos_zenith" not in table.headings and len({*rows[:, 0]}) < len(rows):
            cause = f"energies repeat, and the column '{unread[0]}' is not read"
            raise InputError(cause, "If it is the cosine of the zenith, name it cos_zenith.")
        lines = text_start(path).split("\n")
        notes = [k for n, k in enumerate(lines, 1) if n < header.line_number or k.startswith("#")]
        factor, power = _conversion(table.headings["flux"].text, notes)
        with np.errstate(divide="ignore", invalid="ignore"):
            rows[:, -1] *= factor / rows[:, 0] ** power
    return rows


def _conversion(heading: str, notes: list[str]) -> tuple[float, int]:
    """The column is E^power Φ, once multiplied by the factor."""
    named = FLUX_HEADING.match(heading.lower())
    assert named
    stated = heading.lower()[named.end() :].translate(_PLAIN)
    power = int((named["power"] or "1").translate(_PLAIN)) if named["energy"] else None
    if not re.search("[a-z]", stated):
        runs = (
            run for line in notes for run in _RUN_OF_UNITS.findall(line.lower().translate(_PLAIN))
        )
        stated = next((run for run in runs if re.search(r"(?<![a-z])[ck]?m ?-?2", run)), "")
    if not stated:
        if power:
            raise InputError(f"the column '{heading}' has no unit", _CURE)
        return 1.0, 0
    sizes, powers = _parsed(stated)
    if "energy" not in powers and (power or "time" in powers):
        powers["energy"] = 0 if power == 1 else -9
    found = powers.get("energy", -1) + 1
    if not 0 <= found <= 4 or power not in (None, found):
        raise InputError(f"'{stated.strip()}' is not the unit of '{heading}'", _CURE)
    per_unit = sizes["area"] * sizes.get("time", 1.0)
    return sizes.get("energy", 1.0) ** (found - 1) / per_unit, found


def _parsed(unit: str) -> tuple[dict[str, float], dict[str, int]]:
    """Each dimension's size and power. A flux is per area, which settles all signs."""
    sizes, powers, sign = {}, {}, 1
    text = re.sub(r"\) ?-1", ")", unit)
    for word, power in re.findall(r"([a-z]+|/) ?(-?\d)?", text):
        if word in ("/", "per"):
            sign = -1
        elif word in _DIMENSION and _DIMENSION[word] not in sizes:
            sizes[_DIMENSION[word]] = _SIZES[_DIMENSION[word]][word]
            powers[_DIMENSION[word]] = sign * int(power or 1)
        elif word != "in":
            raise InputError(f"the flux's unit '{unit.strip()}' is not known", _CURE)
    if abs(powers.get("area", 0)) != 2 or re.search(r"\d\d|\d[e.]-?\d", text):
        raise InputError(f"the flux's unit '{unit.strip()}' is not known", _CURE)
    return sizes, {name: -power * int(np.sign(powers["area"])) for name, power in powers.items()}
