"""The finished chunks of a run, kept in a folder beside the output until that is complete."""

import ast
import hashlib
import json
import logging
import math
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.io.atomic import drafted

_SAMPLED_BLOCKS, _BLOCK_BYTES = 32, 65_536
_READ_WHOLE_BYTES = 50_000_000
_CHECKSUM_BYTES = 16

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

    def save(self, name: str, chunk: Chunk) -> None:
        """A checksum, a line of JSON, and the tables' bytes. NumPy's own files take far longer,
        since each spells out its columns as Python source."""
        tables, seconds = chunk
        layout = {key: [_type_text(one.dtype), one.shape] for key, one in tables.items()}
        heading = json.dumps([layout, seconds]).encode() + b"\n"
        content = b"".join([heading, *(one.tobytes() for one in tables.values())])
        # Not flushed to the disk: a chunk that a power cut spoils fails its checksum and is redone.
        with drafted(self._path(name), self.folder, durable=False) as draft:
            draft.write_bytes(_checksum(content) + content)

    def load(self, name: str) -> Chunk:
        with self._path(name).open("rb") as file:
            layout, seconds = json.loads(file.readline()[_CHECKSUM_BYTES:])
            return {
                key: np.fromfile(file, _type_of(text), math.prod(shape)).reshape(shape)
                for key, (text, shape) in layout.items()
            }, seconds

    def has(self, name: str) -> bool:
        try:
            content = self._path(name).read_bytes()
        except OSError:
            return False
        return content[:_CHECKSUM_BYTES] == _checksum(content[_CHECKSUM_BYTES:])

    def _path(self, name: str) -> Path:
        return self.folder / f"chunk-{name}.tables"

    def _clear(self) -> None:
        for path in [*self.folder.glob("chunk-*"), self._manifest]:
            path.unlink(missing_ok=True)


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest()[:_CHECKSUM_BYTES].encode()


@cache
def _type_text(dtype: np.dtype[Any]) -> str:
    return repr(np.lib.format.dtype_to_descr(dtype))


@cache
def _type_of(text: str) -> np.dtype[Any]:
    return np.lib.format.descr_to_dtype(ast.literal_eval(text))
