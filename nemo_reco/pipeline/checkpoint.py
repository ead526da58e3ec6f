"""The finished chunks of a run, kept in a folder beside the output until that is complete."""

import hashlib
import json
import logging
import shutil
import sys
import zipfile
from pathlib import Path
from typing import Any, Self

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.io.atomic import written_aside

_SAMPLED_BLOCKS, _BLOCK_BYTES = 32, 65_536

Chunk = tuple[dict[str, Array], dict[str, float]]
"""The tables of a result file, and the seconds that each stage took."""


def file_digest(path: Path) -> str:
    """Of the size and of samples of the bytes: quick even for a terabyte."""
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for start in np.linspace(0, max(size - _BLOCK_BYTES, 0), _SAMPLED_BLOCKS):
            file.seek(int(start))
            digest.update(file.read(_BLOCK_BYTES))
    return digest.hexdigest()[:32]


def file_signature(path: Path) -> str:
    """The time of change catches an edit between the samples."""
    return f"{file_digest(path)} {path.stat().st_mtime_ns}"


class Checkpoint:
    """Chunks of an earlier run are kept if that run was the same as this one."""

    def __init__(self, output: Path, identity: dict[str, Any], resume: bool) -> None:
        self.folder = output.with_name(output.name + ".partial")
        self._manifest = self.folder / "run.json"
        self._check_is_ours()
        self.folder.mkdir(exist_ok=True)
        self._lock = (self.folder / "lock").open("w")
        try:
            self._take_lock(output)
            self._adopt(json.loads(json.dumps(identity)), resume, output)
        except BaseException:
            self._lock.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._lock.close()
        if kind is None or not any(self.folder.glob("chunk-*.npz")):
            shutil.rmtree(self.folder, ignore_errors=True)

    def save(self, number: int, chunk: Chunk) -> None:
        tables: dict[str, Any] = {**chunk[0], "seconds": json.dumps(chunk[1])}
        # Not flushed to the disk: a chunk that a power cut spoils fails its checksum and is redone.
        with written_aside(self._path(number), durable=False) as aside:
            np.savez(aside, **tables)

    def load(self, number: int) -> Chunk:
        with np.load(self._path(number)) as file:
            tables = dict(file)
        return tables, json.loads(tables.pop("seconds").item())

    def has(self, number: int) -> bool:
        try:
            with zipfile.ZipFile(self._path(number)) as file:
                return file.testzip() is None
        except (OSError, EOFError, zipfile.BadZipFile):
            return False

    def _path(self, number: int) -> Path:
        return self.folder / f"chunk-{number:07d}.npz"

    def _check_is_ours(self) -> None:
        is_ours = self.folder.is_dir() and (
            (self.folder / "lock").exists() or not any(self.folder.iterdir())
        )
        if self.folder.exists() and not is_ours:
            cause = "this name is needed for the unfinished run, but something else has it"
            raise InputError(cause, "Move it, or choose another output.", self.folder)

    def _take_lock(self, output: Path) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    "another run is writing this output", "Wait for it.", output
                ) from None
            except OSError:
                pass  # Some network file systems have no locks.

    def _adopt(self, identity: dict[str, Any], resume: bool, output: Path) -> None:
        try:
            earlier = json.loads(self._manifest.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            earlier = {}
        changed = [key for key in identity if earlier.get(key) != identity[key]]
        if earlier and changed:
            cause = f"the {changed[0]} changed since the unfinished run"
            if resume:
                raise InputError(
                    cause, "Restore that, or leave out --resume to start anew.", output
                )
            logging.getLogger("nemo_reco").info("Starting anew: %s.", cause)
        if changed:
            for path in self.folder.glob("chunk-*.npz"):
                path.unlink()
            with written_aside(self._manifest) as aside:
                aside.write_text(json.dumps(identity), encoding="utf-8")
