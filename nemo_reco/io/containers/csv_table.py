"""Stream the numeric columns of a CSV file, as programs, people and spreadsheets write them."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation
from itertools import zip_longest
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.clock import EXACT_NS
from nemo_reco.io.containers.headings import ID_COLUMNS, Heading, known_columns, match_headings
from nemo_reco.io.containers.text import line_blocks, text_start
from nemo_reco.io.ids import MISSING_ID

_BLANKS = " "
_SEPARATORS = (",", ";", "\t", "|", _BLANKS)
_HEADER_WITHIN_LINES = 200
_LINES_IN_A_CELL = 100
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"}
_FLAGS = {"true": "1", "false": "0", "yes": "1", "no": "0"}
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?,;\t])|```)")  # but not a spreadsheet's #REF!
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_ROUNDED_ID = re.compile(r"\d[.,]?\d{0,5}e\+?(1[1-9])", re.I)
_PLAIN_NUMBERS = "Write plain numbers, with one kind of decimal mark and none between thousands."


@dataclass(frozen=True)
class Header:
    line_number: int
    separator: str
    headings: list[str]
    units: list[str] = field(default_factory=list)
    """From a line of units under the header, if there is one."""

    @property
    def columns(self) -> set[str]:
        return known_columns(self.headings)


def find_header(path: Path, of_flux: bool = False) -> Header | None:
    """The line, and its separator, that names the most known columns. Titles may come first."""
    best, most = None, 1  # one known word does not make a header
    lines = text_start(path).split("\n")[:_HEADER_WITHIN_LINES]
    for number, line in enumerate(lines, start=1):
        for separator in _SEPARATORS if re.search("[a-df-zA-DF-Z]", line) else ():
            header = Header(number, separator, _cells(line.lstrip("# "), separator))
            # Prose that mentions some columns is no header.
            count = len(known_columns(header.headings, of_flux))
            is_prose = separator == _BLANKS and 2 * count <= len(header.headings)
            if count > most and not is_prose:
                best, most = header, count
    return best and _with_units(best, "".join(lines[best.line_number : best.line_number + 1]))


def _with_units(header: Header, next_line: str) -> Header:
    units = [cell.strip(" -()[]") for cell in _cells(next_line.lstrip("# "), header.separator)]
    has_number = any(re.search(r"\d", cell) and not re.search("[a-df-z]", cell) for cell in units)
    is_data_or_header = has_number or units == header.headings
    if len(units) == len(header.headings) and not is_data_or_header:
        return replace(header, units=units)
    return header


def _whole_records(path: Path, header: Header) -> Iterator[tuple[int, list[str]]]:
    """The blocks of lines under the header. A quoted cell may hold line breaks: such a record
    is joined into its last line, and its other lines are left blank."""
    first_row = header.line_number + 1 + bool(header.units)
    start = f"(?:^|{re.escape(header.separator)}) *"
    closed_cell, open_cell = re.compile(f'({start})"(?:[^"]|"")*"(?!")'), re.compile(f'{start}"')
    unfinished, number = "", first_row
    for first, lines in line_blocks(path):
        first, lines = max(first, first_row), lines[max(first_row - first, 0) :]
        for row, line in enumerate(lines if unfinished or '"' in "".join(lines) else ()):
            if unfinished or '"' in line:
                number, record = number if unfinished else first + row, unfinished + line
                is_open = open_cell.search(closed_cell.sub(r"\1", record))
                unfinished, lines[row] = (record + " ", "") if is_open else ("", record)
                if unfinished and first + row - number > _LINES_IN_A_CELL:
                    raise _open_quote(number)
        if lines:
            yield first, lines
    if unfinished:
        raise _open_quote(number)


def _open_quote(line_number: int) -> InputError:
    return InputError("a quote is never closed", "Close or remove it.", place=f"line {line_number}")


def _cells(line: str, separator: str) -> list[str]:
    if separator == _BLANKS:
        return line.split()
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


class CsvTable:
    """Ids come as int64, `MISSING_ID` if blank, and all else as float64, NaN if blank."""

    def __init__(self, path: Path, header: Header, wanted: Iterable[str]) -> None:
        self._path, self._header = path, header
        with_units = [
            f"{text} [{unit}]" if unit else text
            for text, unit in zip_longest(header.headings, header.units)
        ]
        self.all_headings, self.headings = with_units, match_headings(with_units, wanted)
        self._dtype = np.dtype([(c, "i8" if c in ID_COLUMNS else "f8") for c in self.headings])
        self._first_with_mark: dict[str, tuple[int, str]] = {}
        self._comma_is_decimal = header.separator == ";"

    def blocks(self) -> Iterator[Columns]:
        yield self._columns(np.zeros(0, self._dtype))
        for first, lines in _whole_records(self._path, self._header):
            if not "".join(lines).strip():
                continue
            rows = self._quickly(first, lines)
            columns = self._columns(self._by_cell(first, lines) if rows is None else rows)
            if "time" in columns and np.any(abs(columns["time"]) >= EXACT_NS):
                self._reread_late_times(columns, lines)
            yield columns
        self._check_decimal_marks()

    def _columns(self, rows: Array) -> Columns:
        columns: Columns = {}
        for column, heading in self.headings.items():
            columns |= heading.converted(column, rows[column])
        return columns

    def _is_row(self, line: str, cells: list[str]) -> bool:
        is_blank = not "".join(cells).strip()
        # Joining files repeats the header.
        return not (is_blank or _COMMENT.match(line) or cells == self._header.headings)

    def _reread_late_times(self, columns: Columns, lines: list[str]) -> None:
        """From the text, which has more digits than a float."""
        heading, separator = self.headings["time"], self._header.separator
        rows = [cells for line in lines if self._is_row(line, cells := _cells(line, separator))]
        unit_ns, size = Decimal(str(heading.factor("time"))), abs(columns["time"])
        for row in np.flatnonzero((size >= EXACT_NS) & (size < 1e27)):
            exact_ns = Decimal(rows[row][heading.index].strip().replace(",", ".")) * unit_ns
            seconds, rest_ns = divmod(exact_ns, 10**9)
            columns["clock_s"][row], columns["time"][row] = int(seconds), float(rest_ns)

    def _quickly(self, first: int, lines: list[str]) -> Array | None:
        """NumPy's parser, for a block in which nothing is unusual."""
        separator, n_cells = self._header.separator, len(self._header.headings)
        if separator == _BLANKS:
            is_regular = all(len(line.split()) == n_cells for line in lines)
        else:
            is_regular = all(line.count(separator) == n_cells - 1 for line in lines)
        text = "\n".join(lines)
        if not is_regular or '"' in text or "#" in text:
            return None
        mark = "," if separator == ";" and "." not in text else "."
        if mark == ",":
            lines = text.replace(",", ".").split("\n")
        try:
            rows = np.loadtxt(
                lines,
                self._dtype,
                delimiter=None if separator == _BLANKS else separator,
                usecols=[heading.index for heading in self.headings.values()],
                ndmin=1,
            )
        except ValueError:
            return None
        for column in set(self.headings) - ID_COLUMNS:
            for row in np.flatnonzero(np.modf(np.nan_to_num(rows[column]))[0])[:1]:
                example = str(rows[column][row]).replace(".", mark)
                self._first_with_mark.setdefault(mark, (first + int(row), example))
        return rows

    def _by_cell(self, first: int, lines: list[str]) -> Array:
        rows = []
        for number, line in enumerate(lines, start=first):
            if not line or not self._is_row(line, cells := _cells(line, self._header.separator)):
                continue
            self._check_length(cells, number)
            rows.append(
                tuple(
                    self._number(cells[heading.index], column, heading, number)
                    for column, heading in self.headings.items()
                )
            )
        return np.array(rows, self._dtype)

    def _check_length(self, cells: list[str], line_number: int) -> None:
        headings = self._header.headings
        needed = 1 + max(index for index, text in enumerate(headings) if text.strip())
        if len(cells) < needed or "".join(cells[len(headings) :]).strip():
            cure = "Is the file truncated, or is this line not part of the table?"
            if len(cells) > needed:
                cure = "With decimal commas, separate the columns by semicolons."
            cause = f"the line has {len(cells)} values, but the header names {needed}"
            raise InputError(cause, cure, place=f"line {line_number}")

    def _number(self, cell: str, column: str, heading: Heading, line_number: int) -> float:
        text = cell.strip().lower()
        text = _FLAGS.get(text, text) if column in ("triggered", "enabled", "disabled") else text
        is_id = column in ID_COLUMNS
        if text in _MISSING and column != "event_id":
            return MISSING_ID if is_id else np.nan
        for mark in ".,":
            if mark in text:
                self._first_with_mark.setdefault(mark, (line_number, text))
        self._comma_is_decimal |= "," in text and not _MAYBE_THOUSANDS.fullmatch(text)
        try:
            return _whole_number(text) if is_id else float(text.replace(",", "."))
        except (ValueError, InvalidOperation):
            raise InputError(
                f"'{cell.strip()[:40]}' is not {'an exact whole' if is_id else 'a'} number",
                _PLAIN_NUMBERS,
                place=f"line {line_number}, column '{heading.text}'",
            ) from None

    def _check_decimal_marks(self) -> None:
        if "," not in self._first_with_mark:
            return
        line_number, text = self._first_with_mark[","]
        if "." in self._first_with_mark:
            other_line, other = self._first_with_mark["."]
            cause = f"'{text}' has a comma, but '{other}' in line {other_line} has a point"
        elif not self._comma_is_decimal:
            cause = f"the comma in '{text}' may mark decimals or thousands"
        else:
            return
        raise InputError(cause, _PLAIN_NUMBERS, place=f"line {line_number}")


def _whole_number(text: str) -> int:
    """Ids may be written as 7.0, and may have more digits than a float holds."""
    digits = text.removesuffix(".0")
    if digits.isdecimal() and len(digits) < 19:
        return int(digits)
    # A spreadsheet shows a long id as 1.23457E+11, and saves it so; 1,000 may be a thousand.
    if _ROUNDED_ID.fullmatch(text) or re.fullmatch(r"[1-9]\d{0,2},000", text):
        raise ValueError(text)
    value = Decimal(text.replace(",", "."))
    if not value.is_finite() or value.adjusted() > 18 or abs(value) >= 2**63 or value % 1:
        raise ValueError(text)
    return int(value)
