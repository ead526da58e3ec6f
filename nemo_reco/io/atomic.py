"""Outputs that appear under their name only when they are complete."""

import errno
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from nemo_reco._support.errors import InputError
from nemo_reco.io.faults import warn

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
"""How network file systems answer that have none."""
_SUFFIXES = {
    "HDF5": ".h5 .hdf5 .hdf .hd5",
    "JSON": ".json",
    "FITS": ".fits .fit",
    "other": ".csv .tsv .txt .parquet .pq .feather .arrow .root .db .sqlite .evt .npz .npy "
    ".pkl .xlsx .gz .zip .toml .yaml .html .png .pdf .detx .i3",
}


def check_output(path: Path, overwrite: bool, inputs: Iterable[str | Path | None] = ()) -> None:
    """Refuse, before any work, an output that cannot or may not be written."""
    if path.exists():
        if any(name and Path(name).exists() and path.samefile(name) for name in inputs):
            raise InputError("the output is also an input", "Choose another name with -o.", path)
        if not path.is_file():
            raise InputError("the output is a directory or a device", "Name a file.", path)
        _check_is_new(path, overwrite)
    if not path.parent.is_dir():
        raise InputError("the output's directory does not exist", "Create it first.", path)
    if not os.access(path.parent, os.W_OK):
        raise InputError("the output's directory is read-only", "Choose another with -o.", path)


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
def written_aside(path: str | os.PathLike[str], overwrite: bool = True) -> Iterator[Path]:
    """A path to write to, which replaces `path` if the block ends well and vanishes otherwise."""
    with claimed(Path(path), overwrite) as folder, drafted(Path(path), folder) as draft:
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


def check_suffix(path: str | os.PathLike[str], written_as: str) -> None:
    """Warn of a name that promises another format than the one that is written."""
    suffix = Path(path).suffix.lower()
    promised = next(
        (name for name, ends in _SUFFIXES.items() if suffix in ends.split()), written_as
    )
    if promised != written_as:
        right = _SUFFIXES[written_as].split()[0]
        warn(Path(path), f"this is written as {written_as}, whatever its name. End it in {right}.")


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
