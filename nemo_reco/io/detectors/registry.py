"""Read a detector from a file of any known format, recognised by its content."""

import os
from collections.abc import Callable
from pathlib import Path

import h5py

from nemo_reco._support.arguments import check_arguments
from nemo_reco._support.errors import InputError, suggest
from nemo_reco._support.resources import bundled
from nemo_reco.io.detectors import detx, geo, pmt_table, telescope_file
from nemo_reco.io.detectors.channel_map import ChannelMap
from nemo_reco.io.event_file import check_format, is_event_file, stored_detector
from nemo_reco.io.faults import first_bytes, reading
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.telescope import BUNDLED


def _read_event_file(path: Path) -> ChannelMap:
    with h5py.File(path) as file:
        check_format(file)
        return ChannelMap(stored_detector(file))


def _read_telescope(path: Path) -> ChannelMap:
    return telescope_file.read_telescope(path, read_channel_map)


# Name, test and reader. The first whose test passes reads the file.
FORMATS: tuple[tuple[str, Callable[[Path, bytes], bool], Callable[[Path], ChannelMap]], ...] = (
    ("nemo-reco event file", is_event_file, _read_event_file),
    (".datx", detx.is_datx, detx.read_datx),
    ("Prometheus .geo", geo.is_geo, geo.read_geo),
    (".detx", detx.is_detx, detx.read_detx),
    ("TOML layout", telescope_file.is_telescope, _read_telescope),
    ("table of PMTs", pmt_table.is_pmt_table, pmt_table.read_pmt_table),
)


def read_detector(path: str | os.PathLike[str]) -> Detector:
    """Read a detector from a file of any known format, which is recognised by its content.

    Parameters
    ----------
    path : str or path
        A telescope file in TOML, a table of PMTs, a .detx, .datx or .geo file, or an event file.
        Or a bundled telescope: ``nemo``, ``arca``, ``orca``, ``antares``, ``baikal``, ``p-one`` or
        ``trident``.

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
    check_arguments(read_detector, locals())
    return read_channel_map(path).detector


def read_channel_map(path: str | os.PathLike[str]) -> ChannelMap:
    """The detector in a file, with the channels and time offsets if the file has them."""
    file = Path(path)
    if str(path).lower() in BUNDLED and not file.is_file():
        file = bundled(f"geometry/{str(path).lower()}.toml")
    elif str(path).replace("-", "").isalnum() and not file.exists():
        raise InputError("no such file or telescope", suggest(str(path), BUNDLED), path)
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
