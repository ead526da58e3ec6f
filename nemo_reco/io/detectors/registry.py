"""Read a detector from a file of any known format, recognised by its content."""

import os
import re
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from nemo_reco._support.errors import InputError
from nemo_reco._support.options import key_name
from nemo_reco._support.resources import bundled
from nemo_reco.detector.designs import BUNDLED, PLACES, Towers, build, design_of
from nemo_reco.detector.geometry import Detector
from nemo_reco.io.containers.hdf5 import open_hdf5
from nemo_reco.io.containers.text import text_start
from nemo_reco.io.detectors import detx, geo, pmt_table
from nemo_reco.io.detectors.channel_map import ChannelMap
from nemo_reco.io.event_file import check_format, is_event_file, stored_detector
from nemo_reco.io.faults import first_bytes, reading, warn
from nemo_reco.io.settings_file import read_mapping

_TOML_LINE = re.compile(r"""\s*["']?[\w-]+["']?\s*=""")


def _is_toml(path: Path, head: bytes) -> bool:
    lines = [line for line in text_start(path).split("\n") if line.strip()[:1] not in ("", "#")]
    lines = [line for line in lines if line.strip()[0] not in "[]"]  # those of a list of places
    return 3 * sum(_TOML_LINE.match(line) is not None for line in lines) > len(lines)


def _read_event_file(path: Path) -> ChannelMap:
    with open_hdf5(path) as file:
        check_format(file)
        return ChannelMap(stored_detector(file))


def _read_toml(path: Path) -> ChannelMap:
    stated = read_mapping(path)
    design, places_m = design_of(stated)
    keys, kind = set(map(key_name, stated)), "towers" if isinstance(design, Towers) else "strings"
    if not (keys >= {f"{kind}_x", f"{kind}_y"} or keys & {kind, PLACES}):
        defaults = [(k, v) for k, v in asdict(design).items() if v and k not in keys]
        listed = ", ".join(f"{key} = {value}" for key, value in defaults)
        usual = "NEMO has 9 × 9 towers" if kind == "towers" else "ARCA has 115 strings in a block"
        warn(path, f"keys are missing, and are taken as {listed}. {usual}.")
    return ChannelMap(build(design, places_m))


# Name, test and reader. The first whose test passes reads the file.
FORMATS: tuple[tuple[str, Callable[[Path, bytes], bool], Callable[[Path], ChannelMap]], ...] = (
    ("nemo-reco event file", is_event_file, _read_event_file),
    (".datx", detx.is_datx, detx.read_datx),
    ("Prometheus .geo", geo.is_geo, geo.read_geo),
    (".detx", detx.is_detx, detx.read_detx),
    ("TOML layout", _is_toml, _read_toml),
    ("table of PMTs", pmt_table.is_pmt_table, pmt_table.read_pmt_table),
)


def read_detector(path: str | os.PathLike[str]) -> Detector:
    """Read a detector from a file of any known format, which is recognised by its content.

    Parameters
    ----------
    path : str or path
        A layout in TOML, a table of PMTs, a .detx, .datx or .geo file, or an event file. The names
        ``nemo``, ``arca`` and ``orca`` stand for the bundled layouts.

    Returns
    -------
    Detector
        Positions are in metres. It lacks the time offsets, so for raw hits give `read_events` the
        file itself.

    Raises
    ------
    InputError
        If the file is missing, damaged or of no known format.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.read_detector("nemo")
    <Detector: 5832 PMTs on 81 strings>
    """
    return read_channel_map(path).detector


def read_channel_map(path: str | os.PathLike[str]) -> ChannelMap:
    """The detector in a file, with the channels and time offsets if the file has them."""
    file = Path(path)
    if str(path).lower() in BUNDLED and not file.is_file():
        file = bundled(f"geometry/{str(path).lower()}.toml")
    head = first_bytes(file)
    with reading(file):
        read = next((read for _, recognises, read in FORMATS if recognises(file, head)), None)
        if read is None:
            raise InputError(
                "this is not a detector file" if head else "the file is empty",
                f"Give one of: {', '.join(name for name, _, _ in FORMATS)}.",
            )
        channel_map = read(file)
        if not len(channel_map.detector):
            raise InputError("the detector has no PMTs", "Is the file truncated?")
    return channel_map
