"""A telescope described in TOML; docs/telescopes.md has the keys."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.text import text_start
from nemo_reco.io.detectors.channel_map import ChannelMap
from nemo_reco.io.faults import first_bytes, warn
from nemo_reco.io.settings_file import read_mapping
from nemo_reco.telescope.designs import PLACES, Listed, Strings, Towers
from nemo_reco.telescope.telescope import BUNDLED, Description

_KEY = re.compile(r"""\s*["']?[\w.-]+["']?\s*=""")
_SECTION = re.compile(r"^\s*\[\s*(module|water|trigger)\s*\]", re.I | re.M)


def is_telescope(path: Path, head: bytes) -> bool:
    text = text_start(path)
    lines = [line for line in text.split("\n") if line.strip()[:1] not in ("", "#")]
    lines = [line for line in lines if line.strip()[0] not in "[]"]  # those of a list of places
    n_keys = sum(_KEY.match(line) is not None for line in lines)
    return 3 * n_keys > len(lines) or bool(n_keys and _SECTION.search(text))


def read_telescope(path: Path, read_other: Callable[[Path], ChannelMap]) -> ChannelMap:
    description = Description.of(read_mapping(path))
    design = description.design
    if not isinstance(design, Listed):
        _warn_of_missing_counts(path, design)
        return ChannelMap(description.detector())
    other = path.parent / Path(design.pmts).expanduser()
    if not other.is_file():
        is_bundled = design.pmts.lower() in BUNDLED
        cure = f"Its path counts from {path.absolute().parent}."
        if not is_bundled:
            raise InputError(f"'pmts' names {design.pmts!r}, which is no file", cure)
        other = Path(design.pmts)
    elif listed_file(other):
        raise InputError(f"'pmts' names {design.pmts!r}, which has 'pmts' too", "Name the last.")
    listed = read_other(other)
    detector = replace(description.detector(listed.detector), read_from=listed.detector.read_from)
    is_same = len(detector) == len(listed.detector)
    return replace(listed, detector=detector) if is_same else ChannelMap(detector)


def listed_file(path: Path) -> Path | None:
    """The file that this one takes its PMTs from, if it is a telescope file that does."""
    try:
        if not is_telescope(path, first_bytes(path)):
            return None
        design = Description.of(read_mapping(path)).design
    except InputError:  # it is of another format, or its reader will tell
        return None
    return path.parent / Path(design.pmts).expanduser() if isinstance(design, Listed) else None


def _warn_of_missing_counts(path: Path, design: Towers | Strings) -> None:
    keys, kind = design.model_fields_set, "towers" if isinstance(design, Towers) else "strings"
    if not (keys >= {f"{kind}_x", f"{kind}_y"} or keys & {kind, PLACES}):
        defaults = [(k, v) for k, v in design.model_dump().items() if v and k not in keys]
        listed = ", ".join(f"{key} = {value}" for key, value in defaults)
        usual = "NEMO has 9 × 9 towers" if kind == "towers" else "ARCA has 115 strings in a block"
        warn(path, f"keys are missing, and are taken as {listed}. {usual}.")
