"""The names and units under which people's tables hold our columns."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from nemo_reco._support.errors import InputError

# Of several spellings in one table, the first listed is used.
_SPELLINGS = {
    "event_id": "event_id event_no event evt_id evt event_number event_nr group_id",
    "run_id": "run_id run run_no run_number",
    "time": "time t hit_time dom_time pulse_time",
    "charge": "charge q npe pe amplitude",
    "tot": "tot time_over_threshold",
    "triggered": "triggered trig",
    "pmt_id": "pmt_id pmt",
    "module_id": "module_id dom_id module om_id",
    "channel": "channel channel_id",
    "string_id": "string_id string sensor_string_id du du_id line line_id tower tower_id",
    "sensor_id": "sensor_id dom_number",
    "enabled": "enabled",
    "t0": "t0",
    "id": "id",
}
for _axis in "xyz":
    _SPELLINGS[f"pos_{_axis}"] = "pos_? ? sensor_pos_? dom_? position_? pmt_? hit_?".replace(
        "?", _axis
    )
    _SPELLINGS[f"dir_{_axis}"] = "dir_? d? pmt_dir_? direction_?".replace("?", _axis)

_COLUMN_AND_RANK = {
    spelling.replace("_", ""): (column, rank)
    for column, spellings in _SPELLINGS.items()
    for rank, spelling in enumerate(spellings.split())
}
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3}
_NANOSECONDS = {"ns": 1.0, "ps": 1e-3, "us": 1e3, "µs": 1e3, "μs": 1e3, "ms": 1e6, "s": 1e9}
_UNITS = {"pos_x": _METRES, "pos_y": _METRES, "pos_z": _METRES}
_UNITS |= {"time": _NANOSECONDS, "t0": _NANOSECONDS, "tot": _NANOSECONDS}
_BRACKETED_UNIT = re.compile(r"(.*?)\s*[(\[/]\s*([^)\]]*?)\s*[)\]]?")
_SUFFIXED_UNIT = re.compile(rf"(.+)[ _]({'|'.join([*_METRES, *_NANOSECONDS, 'pe'])})")

ID_COLUMNS = {
    "event_id",
    "run_id",
    "pmt_id",
    "module_id",
    "channel",
    "string_id",
    "sensor_id",
    "id",
}


@dataclass(frozen=True)
class Heading:
    index: int
    text: str
    unit: str

    def factor(self, column: str) -> float:
        """What turns the table's values into metres or nanoseconds."""
        if not self.unit or column not in _UNITS:
            return 1.0
        if self.unit not in _UNITS[column]:
            cure = f"Use one of: {', '.join(_UNITS[column])}."
            raise InputError(f"the unit of the column '{self.text}' is not known", cure)
        return _UNITS[column][self.unit]


def known_columns(headings: Iterable[str]) -> set[str]:
    return {found[0] for heading in headings if (found := _interpret(heading))}


def match_headings(headings: Sequence[str], wanted: Iterable[str]) -> dict[str, Heading]:
    """Where the wanted columns are, whatever their letter case, spacing and stated unit."""
    candidates: dict[str, dict[int, Heading]] = {column: {} for column in wanted}
    for index, text in enumerate(headings):
        column, rank, unit = _interpret(text) or ("", 0, "")
        if column in candidates:
            if rank in candidates[column]:
                raise InputError(f"there are two columns '{text.strip()}'", "Rename or remove one.")
            candidates[column][rank] = Heading(index, text.strip(), unit)
    matched = {column: found[min(found)] for column, found in candidates.items() if found}
    for vector in ("pos", "dir"):
        missing = [f"{vector}_{axis}" for axis in "xyz" if f"{vector}_{axis}" not in matched]
        if 0 < len(missing) < 3:
            raise missing_column(missing[0], headings)
    return matched


def missing_column(column: str, headings: Sequence[str]) -> InputError:
    return InputError(
        f"there is no column {column} among {', '.join(map(str.strip, headings))[:300]}",
        f"Name it one of: {', '.join(_SPELLINGS[column].split())}.",
    )


def _interpret(heading: str) -> tuple[str, int, str] | None:
    text = heading.strip().lower()
    with_unit = _BRACKETED_UNIT.fullmatch(text) or _SUFFIXED_UNIT.fullmatch(text)
    for name, unit in [(text, ""), *([with_unit.groups()] if with_unit else [])]:
        found = _COLUMN_AND_RANK.get(re.sub(r"""[\s_.#"'-]""", "", name))
        if found:
            return *found, unit
    return None
