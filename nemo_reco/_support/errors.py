"""What is raised and warned when the user's input is at fault."""

import difflib
import os
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input or usage. The message gives the file, the place in it, the cause and the cure.

    Attributes
    ----------
    cause, cure : str
        What is wrong, and what to do about it.
    file : str, path or None
        The file at fault, if any.
    place : str
        Where in it.

    Examples
    --------
    >>> import nemo_reco
    >>> try:
    ...     nemo_reco.read_events("missing.h5")
    ... except nemo_reco.InputError as error:
    ...     print(error)
    missing.h5: no such file. Check the path.
    """

    def __init__(
        self,
        cause: str,
        cure: str = "",
        file: str | os.PathLike[str] | None = None,
        place: str = "",
    ) -> None:
        super().__init__(cause, cure, file, place)
        self.cause, self.cure, self.file, self.place = cause, cure, file, place

    def __str__(self) -> str:
        where = ", ".join(str(part) for part in (self.file, self.place) if part)
        message = f"{where}: {self.cause}" if where else self.cause
        return f"{message}. {self.cure}" if self.cure else message


class InputWarning(UserWarning):
    """The input can be used, but the results may not mean what the user expects.

    Examples
    --------
    >>> import warnings
    >>> import nemo_reco
    >>> with warnings.catch_warnings(action="error", category=nemo_reco.InputWarning):
    ...     nemo = nemo_reco.read_detector("nemo")  # would stop at any doubt
    """


def suggest(word: str, known: Iterable[str]) -> str:
    """A cure for a mistyped name: the nearest known one, and the full list."""
    names = list(known)
    nearest = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.0)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return f"{hint}Known: {', '.join(names)}."


def printable(text: str) -> str:
    """A file name that is not UTF-8 keeps its odd bytes as escapes."""
    return text.encode("utf-8", "backslashreplace").decode()
