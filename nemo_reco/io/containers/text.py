"""The one place that turns bytes into text: gzip, encodings, line ends and the size limits."""

import gzip
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_LINE_CHARACTERS, MAX_WHOLE_FILE_BYTES
from nemo_reco.io.faults import first_bytes, reading

_GZIP_MAGIC = b"\x1f\x8b"
_START_BYTES = 131_072
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
"""Other code pages differ from the last only in titles and comments."""
_MOST_BLANK_CHARACTERS = 3_000_000
_WRONG_FILE = "Is it the file that you meant?"
_PLAIN_FORMS = {
    "\ufeff": "",  # byte-order marks, also those left inside by joining files
    "\u200b": "",
    "\x1a": "",  # the end-of-file mark of DOS
    "\xa0": " ",
    "\u202f": " ",
    "\u2212": "-",
}


def read_text(path: str | os.PathLike[str], longest_line: int = MAX_LINE_CHARACTERS) -> str:
    """The whole of a small text file, with ``\\n`` between its lines."""
    blocks, size = [], 0
    for _, lines in line_blocks(Path(path), longest_line):
        blocks.append("\n".join(lines) + "\n")
        size += len(blocks[-1])
        if size > MAX_WHOLE_FILE_BYTES:
            cause = f"the text is longer than the limit of {MAX_WHOLE_FILE_BYTES:,} characters"
            raise InputError(cause, _WRONG_FILE, path)
    return "".join(blocks)


def text_start(path: Path) -> str:
    """The first pages of a file, to recognise its format by; empty if it is not text."""
    start, encoding = _start(path)
    return re.sub("\r\n?", "\n", _plain(start.decode(encoding, "replace"))) if encoding else ""


def line_blocks(
    path: Path, longest_line: int = MAX_LINE_CHARACTERS
) -> Iterator[tuple[int, list[str]]]:
    """Stream a file as lists of lines, each list with the number of its first line."""
    number, unfinished, n_blank = 1, "", 0
    encoding = _start(path)[1]
    if encoding is None:
        raise InputError("this is not a text file", _WRONG_FILE, path)
    with reading(path), io.TextIOWrapper(_open_bytes(path), encoding, "replace") as file:
        while block := file.read(MAX_LINE_CHARACTERS):
            n_blank = n_blank + len(block) if block.isspace() else 0
            if n_blank > _MOST_BLANK_CHARACTERS:
                cause = "the file holds millions of blank lines"
                raise InputError(cause, _WRONG_FILE, path, f"line {number}")
            lines = (unfinished + _plain(block)).split("\n")
            # Only a line begun in an earlier block can be longer than a block.
            if len(lines[0]) > longest_line:
                cause = f"the line is longer than the limit of {longest_line:,} characters"
                raise InputError(cause, "Were the line ends lost?", path, f"line {number}")
            unfinished = lines.pop()
            if lines:
                yield number, lines
            number += len(lines)
    if unfinished:
        yield number, [unfinished]


def numbered_fields(text: str) -> list[tuple[int, list[str]]]:
    """The words of each non-blank line of a small file of numbers, with the line's number."""
    lines = enumerate(text.split("\n"), start=1)
    return [(number, words) for number, line in lines if (words := split_numbers(line))]


def split_numbers(line: str) -> list[str]:
    """Split a line of a format that is separated by blanks, where a comma can only be a decimal
    mark and a semicolon only a separator."""
    return line.replace(",", ".").replace(";", " ").split()


def _open_bytes(path: Path) -> gzip.GzipFile | io.BufferedReader:
    return gzip.GzipFile(path) if first_bytes(path).startswith(_GZIP_MAGIC) else path.open("rb")


def _start(path: Path) -> tuple[bytes, str | None]:
    """The first pages and their encoding, or None. They decide, so that a huge file can stream."""
    import chardet  # slow to import, and a run on binary files reads no text

    with reading(path), _open_bytes(path) as stream:
        start = stream.read(_START_BYTES)
    return start, chardet.detect(start, include_encodings=_ENCODINGS)["encoding"]


def _plain(text: str) -> str:
    for typeset, plain in _PLAIN_FORMS.items():
        text = text.replace(typeset, plain)
    return text
