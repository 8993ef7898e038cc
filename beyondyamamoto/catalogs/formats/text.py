"""Text catalogues, in the many ways that people save them."""

from __future__ import annotations

import codecs
import io
import re
import warnings
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Collection, Iterator, NamedTuple, TextIO

import numpy as np
from numpy.typing import NDArray

from .tables import inflated

# A spreadsheet writes #N/A or #DIV/0! for a bad cell; such a row is an error, not a comment.
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|[A-Z]+(/0)?[!?]))")
_WHITESPACE = None  # the delimiter that stands for any run of spaces and tabs
_DELIMITERS = (";", ",", _WHITESPACE, "\t")  # in order of preference
_WITH_DECIMAL_COMMAS = (";", "\t")
_BLANK = " \t\r\n,;\x1a\ufeff"  # a line of only these is empty
_PREAMBLE_LINES = 2000  # the most before the first row
_BLOCK = 2**20  # characters parsed at a time; the ranks take blocks in turn
_QUOTED_LENGTH = 80  # of a line in a message


class _Header(NamedTuple):
    """A line that may name the columns. The greatest is the best."""

    wanted_names: int = -1
    line_index: int = -1
    names: tuple[str, ...] = ()


class TextTable:
    """Rows of text. The header is the line above them that names most of the wanted columns.

    The parameters are `open_table`'s.
    """

    def __init__(self, path: Path, wanted: Collection[str], names: list[str] | None) -> None:
        self.path = path
        with _opened(path) as file:
            lines = list(islice(file, _PREAMBLE_LINES))
        if any("\0" in line for line in lines):
            raise ValueError("it is not FITS, HDF5, BigFile or text")
        self.start, delimiters = _first_row(lines)
        preamble = lines[: self.start]

        rows = {d: _fields(_without_comment(lines[self.start]), d) for d in delimiters}
        headers = {d: _find_header(preamble, rows[d], d, wanted) for d in delimiters}
        self.delimiter = next((d for d in delimiters if headers[d].names), delimiters[0])
        header = headers[self.delimiter]
        row = rows[self.delimiter]
        self.width = len(row)
        for line in preamble[header.line_index + 1 :]:
            self._refuse_if_a_row(line, bool(header.names))
        self.names = _column_names(list(header.names), names, wanted, _filled_width(row))

    def _refuse_if_a_row(self, line: str, below_header: bool) -> None:
        """A damaged first row must not be skipped as a title."""
        fields = [] if _COMMENT.match(line) else _fields(line, self.delimiter)
        in_place = below_header or len(fields) == self.width
        if in_place and any(_is_number(field, self.delimiter) for field in fields):
            raise ValueError(
                f"its first row is not {self.width} numbers: {_quoted(line)}. Start a title with #"
            )

    def read(self, names: list[str], rank: int, ranks: int) -> dict[str, NDArray]:
        index = {name: self.names.index(name) for name in names}
        used = set(index.values())
        dtype = np.dtype([(str(i), float if i in used else "U1") for i in range(self.width)])
        parts = [np.empty(0, dtype)]
        line_number = self.start + 1
        with _opened(self.path) as file:
            for _ in range(self.start):
                file.readline()
            for turn, block in enumerate(iter(lambda: file.readlines(_BLOCK), [])):
                if turn % ranks == rank:
                    parts.append(self._parse(block, dtype, line_number))
                line_number += len(block)
        return {name: np.concatenate([part[str(i)] for part in parts]) for name, i in index.items()}

    def _parse(self, lines: list[str], dtype: np.dtype, line_number: int) -> NDArray:
        rows = [
            line.lstrip(" #") for line in lines if line.strip(_BLANK) and not _COMMENT.match(line)
        ]
        if self.delimiter in _WITH_DECIMAL_COMMAS:
            rows = [row.replace(",", ".") for row in rows]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # a block may hold only comments
                return np.loadtxt(rows, dtype, delimiter=self.delimiter, quotechar='"', ndmin=1)
        except ValueError:
            if len(lines) == 1:
                raise ValueError(
                    f"line {line_number} is not {self.width} fields with numbers in the columns "
                    f"used: {_quoted(lines[0])}"
                ) from None
        half = len(lines) // 2  # halve the block until the bad line is found
        first_half = self._parse(lines[:half], dtype, line_number)
        return np.concatenate([first_half, self._parse(lines[half:], dtype, line_number + half)])


@contextmanager
def _opened(path: Path) -> Iterator[TextIO]:
    with inflated(path) as stream:
        wide = stream.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        with io.TextIOWrapper(stream, "utf-16" if wide else "utf-8-sig", errors="replace") as text:
            yield text


def _quoted(line: str) -> str:
    return repr(line.strip()[:_QUOTED_LENGTH])


def _without_comment(line: str) -> str:
    return line.split("#")[0]


def _fields(line: str, delimiter: str | None) -> list[str]:
    if delimiter is _WHITESPACE:
        pattern = r'"[^"]*"|\S+'
    else:
        pattern = rf'(?:^|(?<={delimiter})) *(?:"[^"]*" *|[^{delimiter}]*)'
    fields = re.findall(pattern, line.rstrip("\r\n"))
    return [field.strip().strip("\"'").strip() for field in fields]


def _filled_width(row: list[str]) -> int:
    """The number of fields, less the empty one after a closing delimiter."""
    return len(row) - 1 if row[-1] == "" else len(row)


def _is_number(field: str, delimiter: str | None) -> bool:
    try:
        float(field.replace(",", ".") if delimiter in _WITH_DECIMAL_COMMAS else field)
    except ValueError:
        return False
    return True


def _count_numbers(line: str, delimiter: str | None) -> int:
    """How many of the fields are numbers, or 0 if they are too few for a row."""
    fields = [field for field in _fields(_without_comment(line), delimiter) if field]
    count = sum(_is_number(field, delimiter) for field in fields)
    return count if 2 * count > len(fields) or (delimiter and count > 2) else 0


def _first_row(lines: list[str]) -> tuple[int, list[str | None]]:
    """The first line of numbers, and the delimiters that could split it, the likeliest first."""
    for index, line in enumerate(lines):
        counts = {d: _count_numbers(line, d) for d in _DELIMITERS if d is _WHITESPACE or d in line}
        possible = [delimiter for delimiter, count in counts.items() if count > 1]
        if possible and not _COMMENT.match(line):
            return index, sorted(possible, key=counts.__getitem__, reverse=True)
    raise ValueError("it has no rows of numbers split by spaces, tabs, commas or semicolons")


def _find_header(
    lines: list[str], row: list[str], delimiter: str | None, wanted: Collection[str]
) -> _Header:
    best = _Header()
    for index, line in enumerate(lines):
        for splitter in dict.fromkeys([delimiter, _WHITESPACE, ",", "\t"]):
            fields = _fields(line.lstrip("#%/ "), splitter)
            fits = _filled_width(row) <= len(fields) <= len(row)
            if fits and not any(_is_number(field, _WHITESPACE) for field in fields):
                score = sum(field.lower() in wanted for field in fields)
                best = max(best, _Header(score, index, tuple(fields)))
    return best


def _column_names(
    header: list[str], names: list[str] | None, wanted: Collection[str], width: int
) -> list[str]:
    if names is None:
        if not header:
            raise ValueError(
                f"it has no header that names its {width} columns; give them with names="
            )
        return header
    if len(names) != width:
        raise ValueError(f"it has {width} columns, but {len(names)} names were given")
    own = [name.lower() for name in header]
    for place, name in enumerate(name.lower() for name in names):
        if name in wanted and name in own and own.index(name) != place:
            raise ValueError(
                f"its header, {header}, has the columns in another order than the names given, "
                f"{names}"
            )
    return names
