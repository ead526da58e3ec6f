"""Open a file of events of any known format, recognised by its content."""

import os
from contextlib import ExitStack
from pathlib import Path

from nemo_reco._support.errors import InputError
from nemo_reco.cherenkov import SEA_WATER, Medium
from nemo_reco.detector.geometry import Detector
from nemo_reco.events import Events
from nemo_reco.io.detectors import registry as detector_files
from nemo_reco.io.detectors.channel_map import ChannelMap
from nemo_reco.io.events.formats.evt import EvtReader
from nemo_reco.io.events.formats.hit_table import CsvHitsReader, ParquetHitsReader
from nemo_reco.io.events.formats.km3pipe_hdf5 import Km3pipeReader
from nemo_reco.io.events.formats.native import EventFileReader
from nemo_reco.io.events.formats.offline_root import OfflineRootReader
from nemo_reco.io.events.formats.online_root import OnlineRootReader
from nemo_reco.io.events.formats.prometheus import PrometheusReader
from nemo_reco.io.events.reader import Reader
from nemo_reco.io.events.source import EventSource
from nemo_reco.io.faults import COPY_AGAIN, first_bytes, reading

Geometry = str | os.PathLike[str] | Detector | None

# The first that recognises a file reads it.
READERS: tuple[type[Reader], ...] = (
    EventFileReader,
    Km3pipeReader,
    OfflineRootReader,
    OnlineRootReader,
    PrometheusReader,
    ParquetHitsReader,
    EvtReader,
    CsvHitsReader,
)


def open_events(
    path: str | os.PathLike[str], geometry: Geometry = None, medium: Medium = SEA_WATER
) -> EventSource:
    """Open and check a file. `geometry` is a detector or its file, for hits that need one."""
    file = Path(path)
    head = first_bytes(file)
    with reading(file), ExitStack() as resources:
        reader_class = next((cls for cls in READERS if cls.recognises(file, head)), None)
        if reader_class is None:
            raise _unknown_format(file, head)
        given = _channel_map(geometry)
        reader = reader_class(file, resources)
        # The source closes the file from here on, unless it fails to open.
        owned = ExitStack()
        source = EventSource(file, reader, given, owned, medium)
        owned.enter_context(resources.pop_all())
    return source


def read_events(
    path: str | os.PathLike[str], geometry: Geometry = None, *, max_events: int | None = None
) -> Events:
    """Read a file of events of any known format, which is recognised by its content.

    Parameters
    ----------
    path : str or path
        The file.
    geometry : Detector, str or path, optional
        The detector, its file, or ``"nemo"``. Hits without positions need it, and raw hits need the
        file. For others it adds the PMTs that stayed dark.
    max_events : int, optional
        Read only the first so many.

    Returns
    -------
    Events
        In memory, with calibrated times in nanoseconds. Unusable hits are left out and counted.

    Raises
    ------
    InputError
        If the file is missing, damaged or of no known format.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.write_events(nemo_reco.simulate(3), "events.h5")
    >>> len(nemo_reco.read_events("events.h5", max_events=2))
    2
    """
    if max_events is not None and max_events < 0:
        raise InputError(f"max_events cannot be {max_events}", "Give 0 or more.")
    with open_events(path, geometry) as source:
        return source.read(0, len(source) if max_events is None else max_events)


def _channel_map(geometry: Geometry) -> ChannelMap | None:
    if geometry is None:
        return None
    if isinstance(geometry, Detector):
        return ChannelMap(geometry)
    return detector_files.read_channel_map(geometry)


def _unknown_format(path: Path, head: bytes) -> InputError:
    if not head:
        return InputError("the file is empty", COPY_AGAIN)
    for name, recognises, _ in detector_files.FORMATS:
        if recognises(path, head):
            cure = "Give a detector with --geometry, beside a file of events."
            return InputError(f"this looks like a detector file ({name}), not like events", cure)
    known = ", ".join(cls.format_name for cls in READERS)
    return InputError("the file is in no format of events that is known", f"Give one of: {known}.")
