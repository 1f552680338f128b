"""Read a table of numbers as a spreadsheet, a logger or `numpy.savetxt` wrote it."""

from __future__ import annotations

import csv
import itertools
import math
import re
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pyomo_fov._core.arrays import Array
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.limits import MAX_DIMENSION, check_limit
from pyomo_fov._files.limits import MAX_ARRAY_ENTRIES, MAX_CSV_OTHER_LINES, MAX_TEXT_ARRAY_BYTES
from pyomo_fov._files.table import suggestion
from pyomo_fov._files.text import read_text

_VALUE_LIKE = re.compile(r"[-+]?[.,]?\d|#.*[!?]$|(?:[-+]?inf(?:inity)?|nan|#?n/?a|null)$", re.I)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL_COMMA_LINE = re.compile(r"[-+]?\d+(?:,\d+(?:[eE][-+]?\d+)?)?")
_DECIMAL_POINT = re.compile(r"\.\d")
_QUOTED = re.compile(r'"[^"]*"')
_TYPOGRAPHY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " "})
_USE_POINTS = "write decimal points, or end each number with a semicolon"

Line = tuple[int, str]
Row = tuple[int, list[str]]


def read_csv(
    path: Path,
    *,
    vector: bool = False,
    columns: Sequence[str] | None = None,
    most_rows: int = MAX_DIMENSION,
) -> tuple[Array, list[str] | None]:
    """Return the numbers and the header, if there is one. `columns` picks from a header."""
    lines = _lines(path, most_rows + MAX_CSV_OTHER_LINES)
    delimiter = _delimiter(lines[-1][1])
    rows = _rows(lines, delimiter, path)
    header, first = _header_and_first_row(rows, path)
    width = len(header or _trimmed(first[1]))
    data = [text for number, text in lines if number >= first[0]]
    check_limit(f"the number of rows in {path}", len(data), most_rows)
    if delimiter == ",":
        _refuse_one_column_with_commas(data, header, vector, path)
    wanted = _wanted(header, width, columns, path)
    check_limit(f"the number of columns in {path}", len(wanted), MAX_DIMENSION)
    check_limit(f"the number of entries in {path}", len(data) * len(wanted), MAX_ARRAY_ENTRIES)

    values, spellings = array("d"), _Spellings(path)
    for number, cells in itertools.chain([first], rows):
        if len(cells) < width or any(cells[width:]):
            raise ProblemError(
                f"{path}, line {number}: {len(cells)} values, but the table has {width} columns"
                + (f"; if commas are decimal marks here, {_USE_POINTS}" if delimiter == "," else "")
            )
        values.extend(spellings.numbers([cells[i] for i in wanted], number))
    spellings.refuse_ambiguity(delimiter)
    return np.array(values).reshape(-1, len(wanted)), header and [header[i] for i in wanted]


class _Spellings:
    """Converts cells, and remembers the first point and comma to judge what they mean."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first: dict[str, str] = {}
        self._decimal: set[str] = set()  # the marks that cannot be separating thousands

    def numbers(self, cells: list[str], line: int) -> Iterator[float]:
        for cell in cells:
            try:
                number = float(cell.replace(",", "."))
            except ValueError:
                number = math.nan
            if math.isnan(number):
                raise ProblemError(f"{self._path}, line {line}: {_why_no_number(cell)}")
            mark = "." if "." in cell else "," if "," in cell else None
            if mark and mark not in self._decimal:
                self._first.setdefault(mark, f"{cell[:40]!r} on line {line}")
                if not _MAYBE_THOUSANDS.fullmatch(cell):
                    self._decimal.add(mark)
            yield number

    def refuse_ambiguity(self, delimiter: str | None) -> None:
        if len(self._first) > 1:
            raise ProblemError(
                f"{self._path} has both {' and '.join(self._first.values())}; use one decimal mark "
                "and no thousands separator"
            )
        unusual = "." if delimiter == ";" else ","
        if unusual in self._first and unusual not in self._decimal:
            raise ProblemError(
                f"{self._path}: the {unusual!r} in {self._first[unusual]} may be a decimal mark or "
                "separate thousands; save it with decimal points, and commas between the columns"
            )


def _why_no_number(cell: str) -> str:
    if not cell:
        return "a cell is empty"
    grouped = re.match(r"[-+]?\d{1,3}[ .,']\d{3}\b", cell)
    return f"{cell[:40]!r} is not a number" + (
        "; leave out thousands separators" if grouped else ""
    )


def _lines(path: Path, most: int) -> list[Line]:
    # Numbers read the same in every code page, so a header in an old one need not stop us.
    text = read_text(path, MAX_TEXT_ARRAY_BYTES, errors="replace")
    if not text.isascii():
        text = text.translate(_TYPOGRAPHY)
    check_limit(f"the number of lines in {path}", text.count("\n"), most)
    separators = max(map(text.count, ",;\t"))
    check_limit(f"the number of entries in {path}", separators, MAX_ARRAY_ENTRIES)
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not re.match(r'\s*#(?![A-Z/0]+[!?]|N/A)|"?sep=.', line)
    ]
    if not lines:
        raise ProblemError(f"{path} holds no numbers")
    return lines


def _delimiter(line: str) -> str | None:
    """Judge by a line of numbers. None stands for spaces."""
    bare = _QUOTED.sub("0", line).strip()
    found = next((mark for mark in ";\t|," if mark in bare), None)
    if found == "\t" and re.search(r",\s*\t|\t\s*,", bare):  # tabs that only align the columns
        return ","
    if found == "," and re.search(r"\d +[-+]?\d+,\d", bare) and not _DECIMAL_POINT.search(bare):
        return None
    return found or (None if " " in bare else ",")


def _rows(lines: list[Line], delimiter: str | None, path: Path) -> Iterator[Row]:
    for number, line in lines:
        check_limit(f"the length of line {number} of {path}", len(line), 100 * MAX_DIMENSION)
        try:
            text = line if delimiter else line.strip()
            cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
        except csv.Error as error:
            raise ProblemError(f"{path}, line {number}: {error}") from None
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield number, cells


def _trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells that a spreadsheet leaves at the end of a row."""
    return cells[: max(i for i, cell in enumerate(cells) if cell) + 1]


def _header_and_first_row(rows: Iterator[Row], path: Path) -> tuple[list[str] | None, Row]:
    """Pass over titles and units. A line with a value in it is data, so a typo is not dropped."""
    texts: list[list[str]] = []
    for number, cells in rows:
        filled = _trimmed(cells)
        is_numbering = filled == ["", *map(str, range(len(filled) - 1))]  # as pandas writes
        if any(map(_VALUE_LIKE.match, filled)) and not is_numbering:
            header = max(texts, key=len, default=None)
            if header and len(header) == 1 < len(filled) and not _has_decimal_comma(filled):
                header = None
            return header, (number, cells)
        texts.append(filled)
    raise ProblemError(f"{path} holds no numbers")


def _has_decimal_comma(cells: list[str]) -> bool:
    return bool(_DECIMAL_COMMA_LINE.fullmatch(",".join(cells)))


def _wanted(
    header: list[str] | None, width: int, columns: Sequence[str] | None, path: Path
) -> list[int]:
    if header is None:
        return list(range(width))
    if columns is None:
        return list(range(header[0] == "", width))  # pandas and R write row labels under no name
    for name in columns:
        if name not in header:
            raise ProblemError(f"{path} has no column {name!r}; {suggestion(name, header)}")
        if header.count(name) > 1:
            raise ProblemError(f"{path} has more than one column {name!r}")
    return [header.index(name) for name in columns]


def _refuse_one_column_with_commas(
    data: list[str], header: list[str] | None, vector: bool, path: Path
) -> None:
    """One column with decimal commas has no semicolon, and looks like two of whole numbers."""
    if not all(_DECIMAL_COMMA_LINE.fullmatch(line.strip()) for line in data):
        return
    split = [line.strip() for line in data if "," in line]
    only_one_fits = (vector and len(data) > 1) if header is None else len(header) == 1
    if split and (only_one_fits or any(re.search(r",0\d|^-0,", line) for line in split)):
        raise ProblemError(
            f"{path}: {split[0][:40]!r} may be two numbers or one with a decimal comma; "
            + _USE_POINTS
        )
