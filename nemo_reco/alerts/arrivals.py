"""The files of a folder that have been written to their end."""

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from nemo_reco.io.folders import files_of

Stamp = list[int]
"""A file's size and its time of change."""
_UNFINISHED = (".tmp", ".part", ".filepart", ".crdownload", "~")


class Arrivals:
    """A file is finished once it has stayed the same for `settle_s`, and no program of this machine
    has it open for writing."""

    def __init__(self, folder: Path, left_out: Path, settle_s: float) -> None:
        self._folder, self._left_out, self._settle_s = folder, f"{left_out}{os.sep}", settle_s
        self.waiting: dict[Path, tuple[Stamp, float]] = {}
        """Each with the time since which it has had that stamp."""

    def finished(self, done: Mapping[str, Stamp]) -> list[tuple[Path, Stamp]]:
        """`done` has those that need nothing more, by their paths within the folder."""
        now, earlier, self.waiting = time.monotonic(), self.waiting, {}
        with suppress(FileNotFoundError):  # a subfolder went meanwhile
            for path in files_of(self._folder) or []:
                if path.name.endswith(_UNFINISHED) or str(path).startswith(self._left_out):
                    continue
                if (stamp := stamp_of(path)) and stamp != done.get(self.name_of(path)):
                    is_same = path in earlier and earlier[path][0] == stamp
                    self.waiting[path] = earlier[path] if is_same else (stamp, now)
        settled = [path for path, (_, at) in self.waiting.items() if now - at >= self._settle_s]
        busy = _open_for_writing() if settled else set()
        return [(path, self.waiting[path][0]) for path in settled if _inode(path) not in busy]

    def name_of(self, path: Path) -> str:
        return path.relative_to(self._folder).as_posix()


def stamp_of(path: Path) -> Stamp:
    """Empty if it is gone, or no plain file."""
    with suppress(OSError):
        status = path.stat()
        return [status.st_size, status.st_mtime_ns] if path.is_file() else []
    return []


def _inode(path: Path) -> tuple[int, int] | None:
    """The same through any link."""
    with suppress(OSError):
        return (status := path.stat()).st_dev, status.st_ino
    return None


def _open_for_writing() -> set[tuple[int, int] | None]:
    """As far as Linux shows it to this user."""
    found = set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            for link in (process / "fd").iterdir():
                with suppress(OSError):
                    if link.lstat().st_mode & 0o200:
                        found.add(_inode(link))
    return found
