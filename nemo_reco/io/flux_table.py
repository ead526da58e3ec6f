"""A user's table of a flux, as CSV, in the units that papers use."""

import re
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.csv_header import find_header
from nemo_reco.io.containers.csv_table import CsvTable
from nemo_reco.io.containers.headings import (
    FLUX_COLUMNS,
    FLUX_HEADING,
    known_columns,
    match_headings,
)
from nemo_reco.io.containers.stated_units import PLAIN_POWERS, parsed_unit
from nemo_reco.io.containers.text import text_start
from nemo_reco.io.faults import reading

_UNIT = r"(?<![a-z])(?:[mgtp]ev|[ck]?m|s|sec|yr|year|sr)(?![a-z])"
_RUN_OF_UNITS = re.compile(rf"(?:(?:\bper\b|[ /(\[])*{_UNIT}[-\d .·)\]]*)+")
_CURE = "Give it as in GeV-1 cm-2 s-1 sr-1, or as GeV cm-2 s-1 sr-1 for E² times the flux."


def read_flux_table(path: Path) -> Array:
    """Rows of energy (GeV), cos_zenith if it is there, and flux (per GeV m² s sr)."""
    with reading(path):
        header = find_header(path, of_flux=True)
        if header is None or not {"energy", "flux"} <= known_columns(header.headings, True):
            cure = "Head the columns energy and flux, and cos_zenith if there is one."
            raise InputError("there is no header that names an energy and a flux", cure)
        matched = match_headings(header.headings, FLUX_COLUMNS)
        table = CsvTable(path, header, matched)
        rows = np.concatenate([np.column_stack([*block.values()]) for block in table.blocks()])
        used = {heading.text for heading in matched.values()}
        unread = [text for text in map(str.strip, header.headings) if text and text not in used]
        if unread and "cos_zenith" not in matched and len({*rows[:, 0]}) < len(rows):
            cause = f"energies repeat, and the column '{unread[0]}' is not read"
            raise InputError(cause, "If it is the cosine of the zenith, name it cos_zenith.")
        lines = text_start(path).split("\n")
        notes = [*lines[: lines.index(header.line)], *(k for k in lines if k.startswith("#"))]
        factor, power = _conversion(matched["flux"].text, notes)
        with np.errstate(divide="ignore", invalid="ignore"):
            rows[:, -1] *= factor / rows[:, 0] ** power
    return rows


def _conversion(heading: str, notes: list[str]) -> tuple[float, int]:
    """The column is E^power Φ, once multiplied by the factor."""
    named = FLUX_HEADING.match(heading.lower())
    assert named
    stated = heading[named.end() :].strip()
    named_power = int((named["power"] or "1").translate(PLAIN_POWERS)) if named["energy"] else None
    if not re.search("[a-z]", stated, re.I):
        text = "\n".join(notes).lower().translate(PLAIN_POWERS).replace("*", "")
        runs = _RUN_OF_UNITS.findall(text)
        stated = next((run for run in runs if re.search(r"(?<![a-z])[ck]?m ?-?2", run)), "")
    if not stated:
        if named_power:
            raise InputError(f"the column '{heading}' has no unit", _CURE)
        return 1.0, 0
    if (unit := parsed_unit(stated)) is None:
        raise InputError(f"the flux's unit '{stated.strip()}' is not known", _CURE)
    # Without an energy in its unit, a flux may be an integral one, unless it is named E·Φ.
    powers = (0, 2, 3, 4) if named_power is None else (named_power,)
    forms = [
        (f"GeV{power - 1} m-2 {rest}".strip(), power)
        for power in powers
        for rest in ("s-1 sr-1", "s-1", "sr-1", "")
    ]
    for ours, power in forms if named_power else [*forms, ("m-2", 0)]:
        for signed in (unit, unit**-1):  # a flux is per area, which settles the signs
            if signed.is_equivalent(ours):
                return signed.to(ours), power
    raise InputError(f"'{stated.strip()}' is not the unit of '{heading}'", _CURE)
