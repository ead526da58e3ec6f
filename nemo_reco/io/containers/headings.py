"""The names and units under which people's tables hold our columns."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Columns
from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.clock import split_clock
from nemo_reco.io.containers.stated_units import size_in, symbol
from nemo_reco.io.faults import warn
from nemo_reco.io.ids import MISSING_ID, as_floats, as_ids
from nemo_reco.tables.events import DIRECTION, POSITION

# Of several spellings in one table, the first listed is used.
_SPELLINGS = {
    "event_id": "event_id event_no event evt_id evt event_number event_nr group_id",
    "sub_event": "sub_event_id sub_event sub_event_no sub_event_number sub_evt sub_evt_id",
    "sub_run": "sub_run_id sub_run sub_run_no sub_run_number",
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
    "enabled": "enabled active alive is_enabled is_active is_alive working",
    "disabled": "disabled dead inactive is_disabled is_dead masked",
    "t0": "t0",
    "tdc": "tdc",
    "utc_s": "utc_s",
    "utc_ns": "utc_ns",
    "id": "id",
    "energy": "energy e e_nu neutrino_energy",
    "cos_zenith": "cos_zenith cos_zen cos_theta cos_z cos(zenith) cos(zen) cos(theta) cos(θ)",
    "flux": "flux",
}
FLUX_COLUMNS = ("energy", "cos_zenith", "flux")
"""They are looked for only in a table of a flux."""
FLUX_HEADING = re.compile(
    r"""[#"\s]*(?P<energy>e(?:\^|\*\*)?(?P<power>[1-4²³])?[ *×x·_.]*)?(?:flux|φ|dn/de)(?![a-z])"""
)
"""The flux may be multiplied by a power of the energy."""
_LOOSE_SPELLINGS = (
    "n? normal_? u? axis_? orientation_? ori_? look_? pmt_d? pmt_n? pmt_direction_? sensor_dir_? "
    "dom_dir_? ?_dir ?_direction"
)
"""These may mean other things, and are a direction only if all three axes are there."""
for _axis in "xyz":
    _SPELLINGS[f"pos_{_axis}"] = "pos_? ? sensor_pos_? dom_? position_? pmt_? hit_?".replace(
        "?", _axis
    )
    _SPELLINGS[f"dir_{_axis}"] = f"dir_? d? pmt_dir_? direction_? {_LOOSE_SPELLINGS}".replace(
        "?", _axis
    )

_COLUMN_AND_RANK = {
    spelling.replace("_", ""): (column, rank)
    for column, spellings in _SPELLINGS.items()
    for rank, spelling in enumerate(spellings.split())
}
_UNITS = dict.fromkeys(POSITION, "m") | dict.fromkeys(("time", "t0", "tot", "tdc"), "ns")
_UNITS["energy"] = "GeV"
_UNIT_SUFFIX = re.compile("[cmk]?m|[pnuµμm]?s|[gtp]ev|pe")
"""Without brackets, only these last words are taken for a unit."""
_PHOTOELECTRONS = re.compile(r"|n?p\.? ?e\.?s?|photo[ -]?electrons?")
_BRACKETED_UNIT = re.compile(r"(.*?)\s*[(\[/]\s*(.*?)\s*[)\]]?")
_SUFFIXED_UNIT = re.compile(r"(.+?)(?:[ _]in)?[ _]([^ _]+)")
_SECOND_CHOICE = 100
"""Added to the rank of a name whose unit is spelt out, as in ``t_sec`` beside ``t_ns``."""
_ANGLES = {"theta", "phi", "zenith", "azimuth"}

ID_COLUMNS = {
    "event_id",
    "run_id",
    "sub_event",
    "sub_run",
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
        """What turns the table's values into metres, nanoseconds or GeV."""
        if not self.unit or column not in _UNITS:
            return 1.0
        if (size := size_in(self.unit, _UNITS[column])) is None:
            cure = f"Use {_UNITS[column]}, or another unit of its kind."
            raise InputError(f"the unit of the column '{self.text}' is not known", cure)
        return size


def converted(stored: Columns, matched: dict[str, Heading]) -> Columns:
    """A table's numbers, with `MISSING_ID` in the gaps of whole ones, in our types and units."""
    columns: Columns = {}
    for column, heading in matched.items():
        values = stored[column]
        if column == "event_id" and np.any(values == MISSING_ID):
            raise InputError(f"'{heading.text}' is empty in some rows", "Fill or remove them.")
        if column in ID_COLUMNS:
            columns[column] = as_ids(values, heading.text, may_be_missing=column != "event_id")
        elif column == "time":
            columns |= split_clock(values, heading.factor(column))
        else:
            columns[column] = as_floats(values) * heading.factor(column)
    return columns


def known_columns(headings: Iterable[str], of_flux: bool = False) -> set[str]:
    known = {found[0] for heading in headings if (found := _interpret(heading))}
    return {column for column in known if (column in FLUX_COLUMNS) == of_flux}


def match_headings(headings: Sequence[str], wanted: Iterable[str]) -> dict[str, Heading]:
    """Where the wanted columns are, whatever their letter case, spacing and stated unit."""
    candidates: dict[str, dict[int, Heading]] = {column: {} for column in wanted}
    for index, text in enumerate(headings):
        column, rank, unit = _interpret(text) or ("", 0, "")
        if column in candidates:
            if rank in candidates[column] and rank < _SECOND_CHOICE:
                raise InputError(f"there are two columns '{text.strip()}'", "Rename or remove one.")
            candidates[column][rank] = Heading(index, text.strip(), unit)
    matched = {column: found[min(found)] for column, found in candidates.items() if found}
    if "charge" in matched and not _PHOTOELECTRONS.fullmatch(matched["charge"].unit):
        del matched["charge"]
    ranks = [min(found) for column, found in candidates.items() if column in DIRECTION and found]
    n_firm = len(_SPELLINGS["dir_x"].split()) - len(_LOOSE_SPELLINGS.split())
    if 0 < len(ranks) < 3 and min(ranks) >= n_firm:
        matched = {column: found for column, found in matched.items() if column not in DIRECTION}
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


def notes_on_unused(headings: Sequence[str], matched: dict[str, Heading], path: Path) -> list[str]:
    """Name the columns that are not read, and warn of those that look as if they should be."""
    used = {heading.index for heading in matched.values()}
    unused = [text.strip() for index, text in enumerate(headings) if index not in used]
    unused = [text for text in unused if text and not text.startswith("__index_level")]
    unused = [
        text for text in unused if (_interpret(text) or [""])[0] not in {*matched} & {*POSITION}
    ]
    words = {text: re.findall(r"[^\W_]+", text.lower()) or [""] for text in unused}
    charges = [text for text in unused if set(_SPELLINGS["charge"].split()) & set(words[text])]
    if charges and not {"charge", "tot"} & set(matched):
        cure = "Give photoelectrons, in a column named charge."
        warn(path, f"'{charges[0]}' is not read, and each hit counts as one photoelectron. {cure}")
    looks = [text for text in unused if _ANGLES & set(words[text]) or _is_one_of_xyz(text, unused)]
    if looks and "pos_x" in matched and "dir_x" not in matched:
        cure = "If they say where the PMTs look, give dir_x, dir_y and dir_z."
        warn(path, f"the columns {', '.join(looks)[:200]} are not read. {cure}")
    return [f"columns not read: {', '.join(unused)[:600]}"] if unused else []


def _is_one_of_xyz(text: str, others: list[str]) -> bool:
    def stem(name: str) -> str:
        return re.sub("[xyz]", "?", name.lower())

    return sum(stem(other) == stem(text) for other in others) == 3


def _interpret(heading: str) -> tuple[str, int, str] | None:
    """The column, the rank of this spelling, and the unit."""
    text = heading.strip().lower()
    if (flux := FLUX_HEADING.match(text)) and re.match(
        r"\s*($|[(\[/]|in |per )", text[flux.end() :]
    ):
        return "flux", bool(flux["energy"]), ""
    readings = [(text, "", 0)]
    if bracketed := _BRACKETED_UNIT.fullmatch(text):
        readings.append((bracketed[1], symbol(bracketed[2]), 0))
    elif suffixed := _SUFFIXED_UNIT.fullmatch(re.sub("(?<=[a-z])(?=[A-Z])", "_", heading.strip())):
        name, unit = suffixed[1].lower(), suffixed[2].lower()
        is_usual = unit == symbol(unit) and text in (f"{name}_{unit}", f"{name} {unit}")
        if _UNIT_SUFFIX.fullmatch(symbol(unit)):
            readings.append((name, symbol(unit), 0 if is_usual else _SECOND_CHOICE))
    for name, unit, demotion in readings:
        if found := _COLUMN_AND_RANK.get(re.sub(r"""[\s_.#"'-]""", "", name)):
            return found[0], found[1] + demotion, unit
    return None
