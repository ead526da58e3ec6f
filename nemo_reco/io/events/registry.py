"""Open a file of events of any known format, recognised by its content."""

import logging
import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from nemo_reco._support.arguments import check_arguments
from nemo_reco._support.errors import InputError
from nemo_reco.io.alignment_file import read_alignment
from nemo_reco.io.containers.csv_header import find_header
from nemo_reco.io.detectors import registry as detector_files
from nemo_reco.io.detectors.channel_map import ChannelMap
from nemo_reco.io.detectors.telescope_file import listed_file
from nemo_reco.io.events.formats.evt import EvtReader
from nemo_reco.io.events.formats.flat_table import ArrowHitsReader, CsvHitsReader, SqliteHitsReader
from nemo_reco.io.events.formats.km3pipe_hdf5 import Km3pipeReader
from nemo_reco.io.events.formats.native import EventFileReader
from nemo_reco.io.events.formats.nested_table import NestedHitsReader
from nemo_reco.io.events.formats.offline_root import OfflineRootReader
from nemo_reco.io.events.formats.online_root import OnlineRootReader
from nemo_reco.io.events.formats.prometheus import PrometheusReader
from nemo_reco.io.events.graphnet_truth import TRUTH_TABLES
from nemo_reco.io.events.hit_rows import are_hits, chosen_table
from nemo_reco.io.events.joined import JoinedReader
from nemo_reco.io.events.reader import Reader
from nemo_reco.io.events.source import EventSource
from nemo_reco.io.faults import COPY_AGAIN, first_bytes, reading
from nemo_reco.io.folders import files_of
from nemo_reco.io.result_file import is_result_file
from nemo_reco.tables.alignment import Alignment
from nemo_reco.tables.events import Events
from nemo_reco.tables.repeats import Repeats
from nemo_reco.telescope.cherenkov import SEA_WATER, Medium
from nemo_reco.telescope.geometry import Detector

Geometry = str | os.PathLike[str] | Detector | None

_SUFFIXES_OF_EVENTS = [
    ".h5",
    ".hdf5",
    ".root",
    ".evt",
    ".csv",
    ".parquet",
    ".feather",
    ".db",
    ".sqlite",
]
_log = logging.getLogger("nemo_reco")

# The first that recognises a file reads it.
READERS: tuple[type[Reader], ...] = (
    EventFileReader,
    Km3pipeReader,
    OfflineRootReader,
    OnlineRootReader,
    PrometheusReader,
    NestedHitsReader,
    ArrowHitsReader,
    SqliteHitsReader,
    EvtReader,
    CsvHitsReader,
)


@dataclass(frozen=True)
class Opener:
    """How the files of one command are opened."""

    geometry: Geometry = None
    """A detector or its file, for hits that need one."""
    table: str | None = None
    medium: Medium = SEA_WATER
    alignment: Path | None = None

    @cached_property
    def channel_map(self) -> ChannelMap | None:
        if self.geometry is None:
            return None
        if isinstance(self.geometry, Detector):
            return ChannelMap(self.geometry)
        return detector_files.read_channel_map(self.geometry)

    @cached_property
    def _alignment(self) -> Alignment | None:
        return read_alignment(self.alignment) if self.alignment else None

    @property
    def named_files(self) -> list[Path]:
        """Those that say how events are read."""
        given = self.geometry, self.alignment
        return [Path(name) for name in given if isinstance(name, str | os.PathLike)]

    @property
    def own_files(self) -> list[Path]:
        """Without a name such as ``nemo``."""
        files = [path for path in self.named_files if path.is_file()]
        listed = (listed_file(path) for path in files if path != self.alignment)
        return files + [path for path in listed if path and path.is_file()]

    def read_named_files(self) -> tuple[ChannelMap | None, Alignment | None]:
        return self.channel_map, self._alignment

    def absolute(self) -> "Opener":
        """The same in any working directory."""
        full_paths = {str(path): path.absolute() for path in self.own_files}
        geometry = full_paths.get(str(self.geometry), self.geometry)
        return replace(
            self, geometry=geometry, alignment=self.alignment and self.alignment.absolute()
        )

    def open(self, path: str | os.PathLike[str]) -> EventSource:
        """Open and check a file, or the files of a folder or pattern as one."""
        with ExitStack() as resources:
            reader = self.reader(Path(path), resources)
            with reading(Path(path)):
                source = EventSource(
                    Path(path), reader, self.channel_map, self.medium, self._alignment
                )
            source.enter_context(resources.pop_all())
        return source

    def reader(self, path: Path, resources: ExitStack) -> Reader:
        parts = {}
        for file in self.files([path]):
            head = first_bytes(file)
            with reading(file):
                reader_class = next((cls for cls in READERS if cls.recognises(file, head)), None)
                if reader_class is None:
                    raise _unknown_format(file, head)
                parts[file] = reader_class(file, resources, self.table)
        return JoinedReader(path, parts) if len(parts) > 1 else parts.popitem()[1]

    def files(self, paths: Iterable[Path]) -> list[Path]:
        """With each folder or pattern replaced by its files of events."""
        files = []
        for path in paths:
            found = files_of(path)
            if found is None:
                files.append(path)
                continue
            events = _of_one_table([file for file in found if may_hold_events(file)], self.table)
            if not events:
                raise InputError("there is no file of events here", "Check the path.", path)
            if others := sorted(file.name for file in set(found) - set(events)):
                message = "%s: passing over %d files that hold no hits or other ones: %s."
                _log.info(message, path, len(others), ", ".join(others)[:200])
            files += events
        return files


def may_hold_events(path: Path) -> bool:
    """A damaged file may, and so is not passed over in silence."""
    try:
        head = first_bytes(path)
        with reading(path):
            if is_result_file(path) or path.parent.name in TRUTH_TABLES:
                return False
            if any(cls.recognises(path, head) for cls in READERS if cls is not CsvHitsReader):
                return True
            if header := find_header(path):
                return are_hits(header.headings)
            if any(recognises(path, head) for _, recognises, _ in detector_files.FORMATS):
                return False
    except InputError:
        return True
    return Path(path.name.removesuffix(".gz")).suffix.lower() in _SUFFIXES_OF_EVENTS


def _of_one_table(files: list[Path], wanted: str | None) -> list[Path]:
    """GraphNeT gives each table a folder, and several tables of hits are the same events."""
    folders = {file.parent for file in files}
    roots = {folder.absolute().parent for folder in folders}
    if len(roots) > 1 or not any((root / name).is_dir() for root in roots for name in TRUTH_TABLES):
        return files
    sizes = {
        folder.name: sum(file.stat().st_size for file in files if file.parent == folder)
        for folder in sorted(folders)
    }
    chosen = chosen_table(sizes, wanted, roots.pop())
    return [file for file in files if file.parent.name == chosen]


def read_events(
    path: str | os.PathLike[str],
    geometry: Geometry = None,
    *,
    max_events: int | None = None,
    table: str | None = None,
) -> Events:
    """Read a file of events of any known format, which is recognised by its content.

    Parameters
    ----------
    path : str or path
        The file; or a folder or a pattern, of files of one kind and detector.
    geometry : Detector, str or path, optional
        The detector, its file, or ``"nemo"``. Hits without positions need it, and raw hits need the
        file. For others it adds the PMTs that stayed dark.
    max_events : int, optional
        Read only the first so many.
    table : str, optional
        Where there are several tables of hits, as in GraphNeT's files; by default the largest.

    Returns
    -------
    Events
        In memory, with calibrated times in nanoseconds. Unusable hits are left out and counted.
        ``metadata["notes"]`` says what was assumed, and which columns were not read.

    Raises
    ------
    InputError
        If the file is missing, damaged or of no known format, or a folder has some events twice.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.write_events(nemo_reco.simulate(3), "events.h5")
    >>> len(nemo_reco.read_events("events.h5", max_events=2))
    2
    """
    check_arguments(read_events, locals())
    if max_events is not None and max_events < 0:
        raise InputError(f"max_events cannot be {max_events}", "Give 0 or more.")
    with Opener(geometry, table).open(path) as source:
        count = len(source) if max_events is None else min(max_events, len(source))
        events = source.read_first(count)
    if (files := files_of(Path(path))) is not None:
        repeats = Repeats()
        repeats.add_events(events, path)
        repeats.check("To have them twice, read the files one by one.")
    return replace(events, read_from=tuple(map(Path.resolve, files or [Path(path)])))


def _unknown_format(path: Path, head: bytes) -> InputError:
    if not head:
        return InputError("the file is empty", COPY_AGAIN)
    for name, recognises, _ in detector_files.FORMATS:
        if recognises(path, head):
            cure = "Give a detector with --geometry, beside a file of events."
            return InputError(f"this looks like a detector file ({name}), not like events", cure)
    known = ", ".join(cls.format_name for cls in READERS)
    return InputError("the file is in no format of events that is known", f"Give one of: {known}.")
