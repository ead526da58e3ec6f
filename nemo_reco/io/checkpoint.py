"""The finished chunks of a run, kept in a folder beside the output until that is complete."""

import hashlib
import json
import logging
import sys
from pathlib import Path
from typing import Any, Self
from zipfile import BadZipFile, ZipFile

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco.io.atomic import drafted
from nemo_reco.io.result_file import results_of, tables_of
from nemo_reco.tables.results import Results

_SAMPLED_BLOCKS = 32
_BLOCK_BYTES = 65_536
_READ_WHOLE_BYTES = 50_000_000


def digest_of(value: Any) -> str:
    """A short digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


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
    """Changes with any edit. A file too large to read twice is known by its time of change too."""
    status = path.stat()
    if status.st_size > _READ_WHOLE_BYTES:
        return f"{file_digest(path)} {status.st_mtime_ns}"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


class Checkpoint:
    """A chunk is named after its input's content and its rows, so that a change to one input, or
    to their list, costs the others nothing. A change to `identity` voids all."""

    def __init__(self, folder: Path, output: Path, identity: dict[str, Any], resume: bool) -> None:
        """The folder must be `claimed`."""
        self.folder, self._manifest = folder, folder / "run.json"
        identity = json.loads(json.dumps(identity))
        try:
            earlier = json.loads(self._manifest.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            earlier = {}
        changed = [key for key in identity if earlier.get(key) != identity[key]]
        if earlier and changed:
            cause = f"the {changed[0]} changed since the unfinished run"
            if resume:
                cure = "Restore that, or leave out --resume to start anew."
                raise InputError(cause, cure, output)
            logging.getLogger("nemo_reco").info("Starting anew: %s.", cause)
        if changed:
            self._clear()
            with drafted(self._manifest, folder) as draft:
                draft.write_text(json.dumps(identity), encoding="utf-8")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None or not any(self.folder.glob("chunk-*")):
            self._clear()

    def __setitem__(self, name: str, chunk: Results) -> None:
        others = json.dumps({"seconds": chunk.seconds, "metadata": chunk.metadata})
        arrays: dict[str, Any] = tables_of(chunk) | {"others": others}
        # Not flushed to the disk: a chunk that a power cut spoils fails its checksum and is redone.
        with drafted(self._path(name), self.folder, durable=False) as draft:
            np.savez(draft, **arrays)

    def __getitem__(self, name: str) -> Results:
        with np.load(self._path(name), max_header_size=sys.maxsize) as file:
            tables = dict(file)
        others = json.loads(tables.pop("others").item())
        return results_of(tables, **others)

    def __contains__(self, name: str) -> bool:
        try:
            with ZipFile(self._path(name)) as file:
                return file.testzip() is None
        except (OSError, BadZipFile):
            return False

    def _path(self, name: str) -> Path:
        return self.folder / f"chunk-{name}.npz"

    def _clear(self) -> None:
        for path in [*self.folder.glob("chunk-*"), self._manifest]:
            path.unlink(missing_ok=True)
