"""The one place that turns bytes into text: gzip, encodings, line ends and the size limits."""

import codecs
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
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark is its first half
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_START_CHARACTERS = 65_536
_MOST_BLANK_CHARACTERS = 3_000_000
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19]")
_PLAIN_FORMS = {
    "\ufeff": "",  # byte-order marks, also those left inside by joining files
    "\u200b": "",
    "\x1a": "",  # the end-of-file mark of DOS
    "\xa0": " ",
    "\u202f": " ",
    "\u2212": "-",
}


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 occur only in titles and comments, so any code page will do."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("nemo-reco-legacy", _as_windows_text)


def read_text(path: str | os.PathLike[str], longest_line: int = MAX_LINE_CHARACTERS) -> str:
    """The whole of a small text file, with ``\\n`` between its lines."""
    blocks, size = [], 0
    for _, lines in line_blocks(Path(path), longest_line):
        blocks.append("\n".join(lines) + "\n")
        size += len(blocks[-1])
        if size > MAX_WHOLE_FILE_BYTES:
            cause = f"the text is longer than the limit of {MAX_WHOLE_FILE_BYTES:,} characters"
            raise InputError(cause, "Is it the file that you meant?", path)
    return "".join(blocks)


def text_start(path: Path) -> str:
    """The first pages of a file, to recognise its format by; empty if it is not text."""
    with reading(path), _open_text(path) as file:
        start = _plain(file.read(_START_CHARACTERS))
    is_binary = len(_CONTROL_CHARACTER.findall(start)) > 1 + len(start) // 100
    return "" if is_binary else start


def line_blocks(
    path: Path, longest_line: int = MAX_LINE_CHARACTERS
) -> Iterator[tuple[int, list[str]]]:
    """Stream a file as lists of lines, each list with the number of its first line."""
    number, unfinished, n_blank = 1, "", 0
    with reading(path), _open_text(path) as file:
        while block := file.read(MAX_LINE_CHARACTERS):
            n_blank = n_blank + len(block) if block.isspace() else 0
            if n_blank > _MOST_BLANK_CHARACTERS:
                cause = "the file holds millions of blank lines"
                raise InputError(cause, "Is it the file that you meant?", path, f"line {number}")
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


def numbered_fields(path: Path) -> list[tuple[int, list[str]]]:
    """The words of each non-blank line of a small file of numbers, with the line's number."""
    lines = enumerate(read_text(path).split("\n"), start=1)
    return [(number, words) for number, line in lines if (words := split_numbers(line))]


def split_numbers(line: str) -> list[str]:
    """Split a line of a format that is separated by blanks, where a comma can only be a decimal
    mark and a semicolon only a separator."""
    return line.replace(",", ".").replace(";", " ").split()


def _open_text(path: Path) -> io.TextIOWrapper:
    is_packed = first_bytes(path).startswith(_GZIP_MAGIC)
    stream = gzip.GzipFile(path) if is_packed else path.open("rb")
    try:
        encoding = _encoding(stream.read(512))
        stream.seek(0)
    except BaseException:
        stream.close()
        raise
    errors = "nemo-reco-legacy" if encoding == "utf-8" else "replace"
    return io.TextIOWrapper(stream, encoding, errors)


def _encoding(head: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    even_zeros, odd_zeros = head[0::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > 0.4 * len(head) > 8 * min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8"


def _plain(text: str) -> str:
    for typeset, plain in _PLAIN_FORMS.items():
        text = text.replace(typeset, plain)
    return text
