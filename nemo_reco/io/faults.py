"""Turn what goes wrong while a file is read into a message that the user can act on."""

import errno
import importlib
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from nemo_reco._support.errors import InputError, InputWarning

COPY_AGAIN = "Copy or make the file again."
_HEAD_BYTES = 4096
_FAULTS_OF_THE_MACHINE = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENOMEM, errno.EFBIG)
_LOCKED = re.compile("unable to lock|already open for write|database is locked", re.I)
_UNLOCK = (
    "Close it there. An HDF5 file that is not being changed can also be read with the environment "
    "variable HDF5_USE_FILE_LOCKING=FALSE."
)


def first_bytes(path: Path) -> bytes:
    """The start of a file, from which its format is recognised."""
    try:
        if path.is_dir():
            raise InputError("this is a directory", "Name a file in it.", path)
        if path.exists() and not path.is_file():
            raise InputError("this is a pipe or a device", "Save the data to a file first.", path)
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES)
    except FileNotFoundError:
        raise InputError("no such file", "Check the path.", path) from None
    except OSError as error:
        cause = f"the file cannot be opened ({error.strerror})"
        raise InputError(cause, "Check the path and its permissions.", path) from None


@contextmanager
def reading(path: Path, place: str = "") -> Iterator[None]:
    """Name the file in an `InputError`, and make one of a library's failure to decode it.

    h5py, uproot, pyarrow and gzip raise dozens of unrelated types for damaged bytes.
    """
    try:
        yield
    except InputError as error:
        file, where = error.file or path, error.place or place
        raise type(error)(error.cause, error.cure, file, where) from error.__cause__
    except (MemoryError, Warning):
        raise
    except Exception as error:
        if getattr(error, "errno", None) in _FAULTS_OF_THE_MACHINE:
            raise
        if _LOCKED.search(str(error)):
            cause = "the file is locked by another program, which has it open for writing"
            raise InputError(cause, _UNLOCK, path) from error
        if isinstance(error, OSError) and error.errno in (errno.EIO, errno.ESTALE, errno.EACCES):
            cause = f"the file cannot be read ({os.strerror(error.errno)})"
            raise InputError(cause, "Check the disk and the permissions.", path, place) from error
        detail = str(error).replace(str(path.absolute()), path.name).replace(str(path), path.name)
        detail = " ".join(detail.split())[:200] or type(error).__name__
        cause = f"the file is truncated or damaged ({detail})"
        raise InputError(cause, COPY_AGAIN, path, place) from error


def check_format_version(version: float, newest: int) -> None:
    if version > newest:
        cause = f"the file has format version {version:g}, newer than this program's {newest}"
        raise InputError(cause, "Upgrade nemo-reco.")


def warn(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}", InputWarning, stacklevel=2)


def optional_package(name: str, extra: str) -> ModuleType:
    """Import a package that only some formats need."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"this file needs the package {name.partition('.')[0]}",
            f'Install it: pip install "nemo-reco[{extra}]"',
        ) from None
