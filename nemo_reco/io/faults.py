"""Turn what goes wrong while a file is read into a message that the user can act on."""

import errno
import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from nemo_reco._support.errors import InputError, InputWarning

COPY_AGAIN = "Copy or make the file again."
_HEAD_BYTES = 4096
_FAULTS_OF_THE_MACHINE = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENOMEM)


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
        raise InputError(error.cause, error.cure, file, where) from error.__cause__
    except (MemoryError, Warning):
        raise
    except Exception as error:
        if getattr(error, "errno", None) in _FAULTS_OF_THE_MACHINE:
            raise
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        cause = f"the file is truncated or damaged ({detail})"
        raise InputError(cause, COPY_AGAIN, path, place) from error


def warn(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}", InputWarning, stacklevel=2)


def optional_package(name: str, extra: str) -> ModuleType:
    """Import a package that only some formats need."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"reading this file needs the package {name.partition('.')[0]}",
            f'Install it: pip install "nemo-reco[{extra}]"',
        ) from None
