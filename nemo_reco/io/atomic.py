"""Outputs that appear under their name only when they are complete, and what they may replace."""

import errno
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from nemo_reco._support.errors import InputError
from nemo_reco.io.faults import warn

Inputs = Iterable[str | os.PathLike[str] | None]

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
"""How network file systems answer that have none."""
_ANY_DATA = rb"\x89HDF|root|PAR1|ARROW|SIMPLE  =|SQLite|\x1f\x8b|PK|\s*[{[]"
"""How the formats of data begin, whoever wrote them."""
_END_BYTES = 250_000
"""A file's mark is this near to its start or, in Parquet, to its end."""


class Kind(Enum):
    """What an output is: its name in messages, its suffixes, and the mark in its bytes."""

    EVENTS = "an event file", ".h5 .hdf5 .hdf .hd5", rb"\x89HDF.{,9999}nemo-reco-events"
    RESULTS = "a result file", ".h5 .hdf5 .hdf .hd5", rb"\x89HDF.{,9999}nemo-reco-tracks"
    MODEL = "a response model", ".json", rb'\s*{.*"nemo-reco-response"'
    ALIGNMENT = "an alignment", ".json", rb'\s*{.*"nemo-reco-alignment"'
    IRF = "an instrument response", ".fits .fit", rb"SIMPLE.*'GADF .{,999}CREATOR = 'nemo-reco"
    TABLE = (
        "an exported table",
        ".csv .parquet .pq .fits .fit",
        rb"event_id,status,pos_x \[m]|SIMPLE.*event_id.{,99}the input's id|PAR1.*the input's id",
    )
    DISPLAY = (
        "a picture or an event's page",
        ".png .pdf .html",
        rb'(\x89PNG|%PDF).*Creator.{,2}nemo-reco|<!DOCTYPE.*"data:,".*grid-template: auto minmax',
    )
    DETECTOR = (
        "an aligned detector",
        ".detx .csv",
        rb"# Aligned with nemo-reco|pmt_id,[a-z_,]*,channel,t0,enabled\r\n",
    )

    def __init__(self, what: str, suffixes: str, mark: bytes) -> None:
        self.what, self.suffixes, self.mark = what, suffixes.split(), mark


def check_output(path: Path, overwrite: bool | None, inputs: Inputs = (), *, kind: Kind) -> None:
    """Refuse, before any work, an output that cannot or may not be written. An input is never
    replaced, nor a file of another kind. An earlier output is, unless `overwrite` is False."""
    if path.exists():
        if any(name and Path(name).exists() and path.samefile(name) for name in inputs):
            raise InputError("the output is also an input", "Choose another name.", path)
        if not path.is_file():
            raise InputError("the output is a directory or a device", "Name a file.", path)
        _check_kind(path, kind, overwrite)
        _check_is_new(path, overwrite is not False)
    if not path.parent.is_dir():
        raise InputError("the output's directory does not exist", "Create it first.", path)
    if not os.access(path.parent, os.W_OK):
        raise InputError("the output's directory is read-only", "Choose another.", path)
    if path.suffix.lower() not in ("", *kind.suffixes):
        right, name = kind.suffixes[0], max(kind.suffixes, key=len)[1:].upper()
        warn(path, f"this is written as {name}, whatever its name. End it in {right}.")


@contextmanager
def claimed(output: Path, overwrite: bool = True, holder: str = "run") -> Iterator[Path]:
    """The folder ``OUTPUT.partial``, which one process at a time may have. Drafts that a killed
    process left in it are removed, and so is the folder once nothing else is in it."""
    folder = output.with_name(f"{output.name[:240]}.partial")
    lock = _locked(folder, output, holder)
    try:
        for draft in folder.glob("*.draft*"):
            draft.unlink()
        _check_is_new(output, overwrite)
        yield folder
    finally:
        # Windows cannot remove an open file. Elsewhere, only its holder may remove it.
        if sys.platform == "win32":
            lock.release()
        with suppress(OSError):
            if [path.name for path in folder.iterdir()] == ["lock"]:
                (folder / "lock").unlink()
                folder.rmdir()
        lock.release()


@contextmanager
def written_aside(
    path: str | os.PathLike[str], kind: Kind, overwrite: bool | None = None, inputs: Inputs = ()
) -> Iterator[Path]:
    """A path to write to, which replaces `path` if the block ends well and vanishes otherwise."""
    check_output(Path(path), overwrite, inputs, kind=kind)
    with (
        claimed(Path(path), overwrite is not False) as folder,
        drafted(Path(path), folder) as draft,
    ):
        yield draft


@contextmanager
def drafted(target: Path, folder: Path, durable: bool = True) -> Iterator[Path]:
    """As `written_aside`, in a folder that is `claimed` already."""
    draft = folder / f"{target.stem[:100]}.draft{target.suffix[:20]}"
    try:
        yield draft
        if durable:
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            error.filename = str(target)
        raise
    finally:
        draft.unlink(missing_ok=True)


def _check_kind(path: Path, kind: Kind, overwrite: bool | None) -> None:
    with path.open("rb") as file:
        ends = file.read(_END_BYTES)
        file.seek(max(len(ends), path.stat().st_size - _END_BYTES))
        ends += file.read()
    if not ends or re.match(kind.mark, ends, re.DOTALL):
        return
    # A damaged output, or a picture, is replaced on request. Text may be hits or notes.
    is_named_so = path.suffix.lower() in {*kind.suffixes} - {".csv", ".html"}
    may_insist = is_named_so and not re.match(_ANY_DATA, ends)
    if not (may_insist and overwrite):
        cure = "add --overwrite (overwrite=True)" if may_insist else "remove the file"
        cause = f"the output exists, and is not {kind.what} of nemo-reco"
        raise InputError(cause, f"Choose another name, or {cure}.", path)


def _check_is_new(output: Path, overwrite: bool) -> None:
    if output.exists() and not overwrite:
        raise InputError("the output exists", "Add --overwrite, or choose another name.", output)


def _locked(folder: Path, output: Path, holder: str) -> BaseFileLock:
    """The lock's file stays beside what a killed run leaves, and marks the folder as ours."""
    path = folder / "lock"
    is_ours = folder.is_dir() and (path.exists() or not any(folder.iterdir()))
    if folder.exists() and not is_ours:
        cause = "this name is needed for the unfinished output, but something else has it"
        raise InputError(cause, "Move it, or choose another output.", folder)
    lock = FileLock(path, timeout=0, thread_local=False, preserve_lock_file=True)
    try:
        folder.mkdir(exist_ok=True)
        lock.acquire()
    except Timeout:
        shown = output.parent if output.name.startswith(".") else output
        raise InputError(
            f"another {holder} is writing this output", "Wait for it.", shown
        ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            error.filename = str(output)
            raise
        path.touch()
    return lock
