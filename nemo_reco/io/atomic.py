"""Outputs that appear under their name only when they are complete."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nemo_reco._support.errors import InputError


def check_output(path: Path, overwrite: bool, inputs: Iterable[str | Path | None] = ()) -> None:
    """Refuse, before any work, an output that cannot or may not be written."""
    if path.exists():
        if any(name and Path(name).exists() and path.samefile(name) for name in inputs):
            raise InputError("the output is also an input", "Choose another name with -o.", path)
        if not path.is_file():
            raise InputError("the output is a directory or a device", "Name a file.", path)
        if not overwrite:
            raise InputError("the output exists", "Add --overwrite, or choose another name.", path)
    if not path.parent.is_dir():
        raise InputError("the output's directory does not exist", "Create it first.", path)
    if not os.access(path.parent, os.W_OK):
        raise InputError("the output's directory is read-only", "Choose another with -o.", path)


@contextmanager
def written_aside(
    path: str | os.PathLike[str], durable: bool = True, within: Path | None = None
) -> Iterator[Path]:
    """A path to write to, which replaces `path` if the block ends well and vanishes otherwise."""
    target = Path(path)
    aside = (within or target.parent) / f".{target.stem[:100]}.{os.getpid()}.tmp{target.suffix}"
    try:
        yield aside
        if durable:
            with aside.open("r+b") as file:
                os.fsync(file.fileno())
        aside.replace(target)
    finally:
        aside.unlink(missing_ok=True)
