"""Stream the numeric columns of a CSV file, as programs, people and spreadsheets write them."""

import io
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.clock import EXACT_NS
from nemo_reco.io.containers.csv_header import BLANKS, Header, cells_of
from nemo_reco.io.containers.headings import ID_COLUMNS, Heading, converted
from nemo_reco.io.containers.text import line_blocks
from nemo_reco.io.ids import MISSING_ID

_LINES_IN_A_CELL = 100
_END = "<end>"
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"}
_FLAGS = {"true": "1", "false": "0", "yes": "1", "no": "0"}
_COMMENT = r"\s*(#(?![A-Z/0]+[!?,;\t])|```)"  # but not a spreadsheet's #REF!
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_ROUNDED_ID = re.compile(r"\d[.,]?\d{0,5}e\+?(1[1-9])", re.I)
_PLAIN_NUMBERS = "Write plain numbers, with one kind of decimal mark and none between thousands."


class CsvTable:
    """The matched columns. Ids come as int64, `MISSING_ID` if blank, and all else as float64."""

    def __init__(self, path: Path, header: Header, matched: dict[str, Heading]) -> None:
        self._path, self._header, self._matched = path, header, matched
        # Comments, empty rows, and the header again, as joining files leaves it.
        empty = rf'([\s{header.separator}]|"")*$'
        again = r"\s+".join(map(re.escape, header.line.split()))
        self._is_no_row = re.compile(rf"{_COMMENT}|{empty}|\s*{again}\s*$").match
        self._first_with_mark: dict[str, tuple[int, str]] = {}
        self._comma_is_decimal = header.separator == ";"
        self._decimal_mark = "."

    def blocks(self) -> Iterator[Columns]:
        """The first is empty."""
        yield converted(dict.fromkeys(self._matched, np.zeros(0, np.int64)), self._matched)
        first, lines = self._header.first_row, []
        for number, more in line_blocks(self._path):
            lines += more[max(first - number, 0) :]
            columns, n_lines = self._block(first, lines)
            yield columns
            if self._comma_is_decimal and "," in self._first_with_mark:
                self._decimal_mark = "," if self._header.separator != "," else "."
            # What is left belongs to a quoted cell with line breaks, which the next block ends.
            first, lines = first + n_lines, lines[n_lines:]
            if len(lines) > _LINES_IN_A_CELL:
                break
        if lines:
            raise InputError(
                "a quote is never closed", "Close or remove it.", place=f"line {first}"
            )
        self._check_decimal_marks()

    def _block(self, first: int, lines: list[str]) -> tuple[Columns, int]:
        """The rows that end within these lines, and how many of the lines they take."""
        text = self._framed(first, lines)
        parsed = self._parsed(text)
        rows = np.flatnonzero(parsed["line"].to_numpy()[:-1] > 0)
        numbers = abs(parsed["line"].to_numpy())

        def cells_in(row: int) -> list[str]:
            record = " ".join(lines[numbers[row] - first : numbers[row + 1] - first])
            return cells_of(record, self._header.separator)

        for row in rows[(parsed["end"] != _END).to_numpy()[rows]]:
            self._check_length(cells_in(row), numbers[row])
        values = {column: parsed[column].to_numpy()[rows] for column in self._matched}
        unusual = [column for column in values if not self._is_plain(column, values[column])]
        cells = self._parsed(text, unusual).iloc[rows] if unusual else {}
        for column in values:
            if column in unusual:
                values[column] = self._numbers(cells[column], column, numbers[rows])
                continue
            # pandas does not tell whether it met the decimal mark, and 1e-22 has none.
            for row in rows[values[column] > np.floor(values[column])]:
                if self._decimal_mark in self._first_with_mark:
                    break
                self._note_marks(cells_in(row)[self._matched[column].index], numbers[row])
        columns = converted(values, self._matched)
        if "time" in unusual:
            self._reread_late_times(columns, cells["time"].to_numpy())
        return columns, int(numbers[-1]) - first

    def _framed(self, first: int, lines: list[str]) -> str:
        """pandas tells neither a row's line nor its length. So each line gets its number, negative
        if it is no row, and an end mark. A last row of zeros closes any quote that is open."""
        separator, is_no_row = self._header.separator, self._is_no_row
        if separator == BLANKS:
            lines = [" ".join(line.split()) for line in lines]
        framed = [
            f"{number if line[0].isdigit() or not is_no_row(line) else -number}{separator}{line}"
            for number, line in enumerate(lines, first)
            if line
        ]
        zeros = ["0"] * len(self._header.headings)
        framed.append(separator.join([str(first + len(lines)), *zeros, 'last"']))
        # pandas would end a cell at a NUL, and so cut a damaged number short.
        return f"{separator}{_END}\n".join(framed).replace("\0", "?")

    def _parsed(self, text: str, as_text: Sequence[str] = ()) -> Any:
        """A data frame of ``line``, the matched columns, and ``end``."""
        import pandas

        names = ["line", *map(str, range(len(self._header.headings))), "end"]
        for column, heading in self._matched.items():
            names[1 + heading.index] = column
        rounds_last_digit = np.lib.NumpyVersion(pandas.__version__) < "3.1.0"
        return pandas.read_csv(
            io.BytesIO(text.encode()),
            sep=self._header.separator,
            names=names,
            usecols=as_text or ["line", *self._matched, "end"],
            index_col=False,
            dtype=object if as_text else {"end": "category"},
            na_filter=not as_text,
            na_values=[*_MISSING, "NaN", "NA"],
            keep_default_na=False,
            skipinitialspace=True,
            decimal=self._decimal_mark,
            low_memory=False,
            **({"float_precision": "round_trip"} if rounds_last_digit else {}),
        )

    def _is_plain(self, column: str, values: Array) -> bool:
        """Whether pandas has read numbers, and kept all the digits that count."""
        if values.dtype != np.float64:
            return values.dtype == np.int64
        if column == "time":
            return not np.any(abs(values) >= EXACT_NS / self._matched["time"].factor("time"))
        return column not in ID_COLUMNS

    def _numbers(self, cells: Any, column: str, line_numbers: Array) -> Array:
        """From a column of text, each distinct cell once."""
        code, distinct = cells.factorize()
        firsts = line_numbers[np.unique(code, return_index=True)[1]].tolist()
        pairs = zip(distinct.tolist(), firsts, strict=True)
        numbers = [self._number(cell, column, line_number) for cell, line_number in pairs]
        return np.array(numbers, np.int64 if column in ID_COLUMNS else np.float64)[code]

    def _number(self, cell: str, column: str, line_number: int) -> float:
        text = cell.strip().lower()
        text = _FLAGS.get(text, text) if column in ("triggered", "enabled", "disabled") else text
        is_id = column in ID_COLUMNS
        if text in _MISSING and column != "event_id":
            return MISSING_ID if is_id else np.nan
        self._note_marks(text, line_number)
        self._comma_is_decimal |= "," in text and not _MAYBE_THOUSANDS.fullmatch(text)
        try:
            return _whole_number(text) if is_id else float(text.replace(",", "."))
        except (ValueError, InvalidOperation):
            shown = cell.partition(_END)[0].strip()[:40]
            raise InputError(
                f"'{shown}' is not {'an exact whole' if is_id else 'a'} number",
                _PLAIN_NUMBERS,
                place=f"line {line_number}, column '{self._matched[column].text}'",
            ) from None

    def _reread_late_times(self, columns: Columns, cells: Array) -> None:
        """From the text, which has more digits than a float."""
        unit_ns, size = Decimal(str(self._matched["time"].factor("time"))), abs(columns["time"])
        for row in np.flatnonzero((size >= EXACT_NS) & (size < 1e27)):
            exact_ns = Decimal(cells[row].strip().replace(",", ".")) * unit_ns
            seconds, rest_ns = divmod(exact_ns, 10**9)
            columns["clock_s"][row], columns["time"][row] = int(seconds), float(rest_ns)

    def _check_length(self, cells: list[str], line_number: int) -> None:
        headings = self._header.headings
        needed = 1 + max(index for index, text in enumerate(headings) if text.strip())
        if len(cells) < needed or "".join(cells[len(headings) :]).strip():
            cure = "Is the file truncated, or is this line not part of the table?"
            if len(cells) > needed:
                cure = "With decimal commas, separate the columns by semicolons."
            cause = f"the line has {len(cells)} values, but the header names {needed}"
            raise InputError(cause, cure, place=f"line {line_number}")

    def _note_marks(self, cell: str, line_number: int) -> None:
        for mark in ".,":
            if mark in cell:
                self._first_with_mark.setdefault(mark, (line_number, cell.strip()))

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
