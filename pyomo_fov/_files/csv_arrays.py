"""Read a table of numbers as a spreadsheet, a logger or `numpy.savetxt` wrote it."""

from __future__ import annotations

import csv
import itertools
import re
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pyomo_fov._core.arrays import Array
from pyomo_fov._core.errors import ProblemError
from pyomo_fov._core.limits import MAX_DIMENSION, check_limit
from pyomo_fov._files.limits import MAX_ARRAY_ENTRIES, MAX_CSV_LINES, MAX_TEXT_ARRAY_BYTES
from pyomo_fov._files.table import suggestion
from pyomo_fov._files.text import read_text

_NUMBER_LIKE = re.compile(r"[-+]?(?:[.,]?\d|(?:inf|infinity|nan)$)", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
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
    most_lines: int = MAX_CSV_LINES,
) -> tuple[Array, list[str] | None]:
    """Return the numbers and the header, if there is one. `columns` picks from a header."""
    lines = _lines(path, most_lines)
    delimiter = _delimiter(lines[-1][1])
    rows = _rows(lines, delimiter, path)
    header, first = _header_and_first_row(rows, path)
    width = max(len(first[1]), len(header or ()))
    if delimiter == ",":
        data = [text for number, text in lines if number >= first[0]]
        _refuse_one_column_with_commas(data, header, vector, path)
    wanted = _wanted(header, width, columns, path)
    check_limit(f"the number of columns in {path}", len(wanted), MAX_DIMENSION)
    check_limit(f"the number of entries in {path}", len(lines) * len(wanted), MAX_ARRAY_ENTRIES)

    values, spellings = array("d"), _Spellings(path)
    for number, cells in itertools.chain([first], rows):
        if len(cells) != width:
            raise ProblemError(
                f"{path}, line {number}: {len(cells)} values, but the table has {width} columns"
                + (f"; if commas are decimal marks here, {_USE_POINTS}" if delimiter == "," else "")
            )
        values.extend(spellings.numbers([cells[i] for i in wanted], number))
    spellings.refuse_ambiguity(delimiter)
    return np.array(values).reshape(-1, len(wanted)), header and [header[i] for i in wanted]


class _Spellings:
    """Converts cells, and remembers the first of each spelling to judge what commas mean."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first: dict[str, str] = {}

    def numbers(self, cells: list[str], line: int) -> Iterator[float]:
        for cell in cells:
            try:
                number = float(cell.replace(",", "."))
            except ValueError:
                cause = f"{cell[:40]!r} is not a number" if cell else "a cell is empty"
                raise ProblemError(f"{self._path}, line {line}: {cause}") from None
            kind = "point" if "." in cell else None
            if "," in cell:
                kind = "thousands" if _MAYBE_THOUSANDS.fullmatch(cell) else "comma"
            if kind and kind not in self._first:
                self._first[kind] = f"{cell[:40]!r} on line {line}"
            yield number

    def refuse_ambiguity(self, delimiter: str | None) -> None:
        comma = self._first.get("comma") or self._first.get("thousands")
        if comma and "point" in self._first:
            raise ProblemError(
                f"{self._path} has both {comma} and {self._first['point']}; use one decimal mark "
                "and no thousands separator"
            )
        if comma and "comma" not in self._first and delimiter != ";":
            raise ProblemError(
                f"{self._path}: the comma in {comma} may be a decimal mark or separate thousands; "
                "write decimal points and no thousands separator"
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
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def _header_and_first_row(rows: Iterator[Row], path: Path) -> tuple[list[str] | None, Row]:
    """Pass over titles. A line with a number in it is data, so that a typo is not dropped."""
    header = None
    for number, cells in rows:
        counts_columns = len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]
        if any(map(_NUMBER_LIKE.match, cells)) and not (counts_columns and header is None):
            is_title = header is not None and len(header) == 1 < len(cells) and " " in header[0]
            return None if is_title else header, (number, cells)
        header = cells
    raise ProblemError(f"{path} holds no numbers")


def _wanted(
    header: list[str] | None, width: int, columns: Sequence[str] | None, path: Path
) -> list[int]:
    if header is None:
        return list(range(width))
    if len(header) != width:
        raise ProblemError(f"{path} has {len(header)} names in its header but {width} columns")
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
