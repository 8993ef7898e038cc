"""Text catalogues, in the many ways that people save them."""

from __future__ import annotations

import codecs
import csv
import io
import re
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Collection, Iterator, NamedTuple, TextIO

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...checks import LEAST_OBJECTS
from ...maths.points import VALUES_AT_ONCE
from ...parallel.collective import Comm, deal, sum_over_ranks
from .tables import Columns, FileTable, astropy_units, given_names, inflated

# A spreadsheet writes #N/A or #DIV/0! for a bad cell; such a row is an error, not a comment.
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|[A-Z]+(/0)?[!?]))")
_WHITESPACE = None  # the delimiter that stands for any run of spaces and tabs
_DELIMITERS = (";", ",", _WHITESPACE, "\t")  # in order of preference
_WITH_DECIMAL_COMMAS = (";", "\t")
_BLANK = " \t\r\n,;\x1a\ufeff"  # a line of only these is empty
_TYPESET_MINUS = "\u2212"
_PREAMBLE_LINES = 2000  # the most before the first row
_OLD_LOADTXT = np.lib.NumpyVersion(np.__version__) < "1.23.0"  # which lets a long row pass
# In the header of a curve: units or arguments in brackets, and labels such as 'columns:' or '2:'.
_NOT_NAMES = re.compile(r"\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)(?:\^\S+)?|\w+:")

FOOT_ROWS = 3  # the last ones, which are examined

_LABEL = re.compile(r"(grand |sub-?)?(total|sum|mean|average|avg|median)s?:?", re.IGNORECASE)
# A total may be printed to three figures. A mean must be within this share of its column's range,
# and a coincidence is then 1 in 10^7.
_ROUNDED = 2e-3
_STANDS_OUT = 2  # times every other value in its column, for a sum to be no coincidence
_COLUMNS_FOR_MEAN = 3  # that vary, and must all agree


class _Header(NamedTuple):
    """A line that may name the columns. The greatest is the best."""

    wanted_names: int = -1
    line_index: int = -1
    names: tuple[str, ...] = ()


class _Block(NamedTuple):
    """Whole lines, and the number of the first."""

    text: str
    line_number: int


class TextTable(FileTable):
    """Rows of text. The header is the line above them that names most of the wanted columns.

    The parameters are `open_table`'s. With an empty list of ``names``, the columns are numbered.
    """

    def __init__(self, path: Path, wanted: Collection[str], names: list[str] | None) -> None:
        self.path = path
        with _opened(path) as file:
            lines = list(islice(file, _PREAMBLE_LINES))
        if any("\0" in line for line in lines):
            raise ValueError(
                "it is not FITS, HDF5, BigFile, Parquet, .npy, or text (plain or gzipped)"
            )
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
        self.units = astropy_units("".join(preamble))
        for line in preamble[header.line_index + 1 :] if header.names else ():
            units = _fields(line.lstrip("#%/ "), self.delimiter)
            if len(units) == len(header.names):
                self.units.update(zip(self.names, units))

    def _refuse_if_a_row(self, line: str, below_header: bool) -> None:
        """A damaged first row must not be skipped as a title."""
        fields = [] if _COMMENT.match(line) else _fields(line, self.delimiter)
        in_place = below_header or len(fields) == self.width
        if in_place and any(_is_number(field, self.delimiter) for field in fields):
            raise ValueError(
                f"its first row is not {self.width} numbers: {_quoted(line)}. Start a title with #"
            )

    def read(self, names: list[str], comm: Comm) -> Columns:
        used = [self.names.index(name) for name in names]
        foot: list[_Block] = []
        parts = deal(comm, lambda: self._blocks(foot), lambda block: self._parse(block, used))
        rows = np.concatenate([np.empty((0, len(used))), *parts])
        del parts
        foot = comm.bcast(foot)
        last_rows = np.concatenate([self._parse(line, used) for line in foot])
        self._refuse_totals(comm, rows, foot, last_rows, used)
        if comm.rank == 0:
            rows = np.concatenate([rows, last_rows])
        return dict(zip(names, rows.T))

    def _blocks(self, foot: list[_Block]) -> Iterator[_Block]:
        """All but the last few rows, which are put in ``foot``, a line each."""
        line_number = self.start + 1
        held: list[str] = []
        with _opened(self.path) as file:
            for _ in range(self.start):
                file.readline()
            for lines in iter(lambda: file.readlines(VALUES_AT_ONCE), []):
                lines = held + lines
                last = (i for i in reversed(range(len(lines))) if _is_row(lines[i]))
                cut = min(islice(last, FOOT_ROWS))
                yield _Block("".join(lines[:cut]), line_number)
                held = lines[cut:]
                line_number += cut
        foot += [_Block(line, line_number + i) for i, line in enumerate(held) if _is_row(line)]

    def _refuse_totals(
        self, comm: Comm, rows: NDArray, foot: list[_Block], last_rows: NDArray, used: list[int]
    ) -> None:
        fields = [_fields(_without_comment(line.text), self.delimiter) for line in foot]
        rounding = np.array([[_half_digit(row[i]) for i in used] for row in fields])
        with np.errstate(all="ignore"):
            found = summary_row(comm, rows, last_rows, rounding)
        for number, line in enumerate(foot):
            if number == found or is_label(fields[number]):
                raise ValueError(
                    f"line {line.line_number} holds the totals or means of the rows above it, "
                    f"not an object: {_quoted(line.text)}. Remove it, or start it with #"
                )

    def _parse(self, block: _Block, used: list[int]) -> NDArray:
        """The numbers in the columns that are used: (rows, columns)."""
        lines = block.text.replace(_TYPESET_MINUS, "-").rstrip("\n").split("\n")
        rows = [line.lstrip(" #") for line in lines if _is_row(line)]
        if not rows:
            return np.empty((0, len(used)))
        if '"' in block.text:
            rows = [_unquoted(row, self.delimiter) for row in rows]
        if self.delimiter in _WITH_DECIMAL_COMMAS:
            rows = [row.replace(",", ".") for row in rows]
        dtype = np.dtype([(str(i), float if i in used else "U1") for i in range(self.width)])
        try:
            table = np.loadtxt(rows, dtype, delimiter=self.delimiter, ndmin=1)
            if _OLD_LOADTXT:
                self._check_widths(rows)
            return np.column_stack([table[str(i)] for i in used])
        except (ValueError, IndexError):
            if len(lines) == 1:
                raise ValueError(
                    f"line {block.line_number} is not {self.width} fields with numbers in the "
                    f"columns used: {_quoted(lines[0])}"
                ) from None
        half = len(lines) // 2  # halve the block until the bad line is found
        first = _Block("\n".join(lines[:half]), block.line_number)
        second = _Block("\n".join(lines[half:]), block.line_number + half)
        return np.concatenate([self._parse(first, used), self._parse(second, used)])

    def _check_widths(self, rows: list[str]) -> None:
        if any(len(_without_comment(row).split(self.delimiter)) != self.width for row in rows):
            raise ValueError


def read_curves(path: Path, abscissa: Collection[str]) -> Columns:
    """The columns of a small table at ``path``. This process reads alone.

    If a line above the rows names them all, one by a name in ``abscissa``, they have those names,
    in lower case and without units. Otherwise they are numbered.
    """
    source = TextTable(path, wanted=(), names=[])
    columns = source.read(source.names, MPI.COMM_SELF)
    with _opened(path) as file:
        preamble = list(islice(file, source.start))
    for line in reversed(preamble):
        words = re.findall(
            r"[^\s,;\"'#%]+", _NOT_NAMES.sub(" ", line.lower().replace("n(z)", "nz"))
        )
        if len(set(words)) == len(words) == len(columns) and set(words) & set(abscissa):
            return dict(zip(words, columns.values()))
    return columns


def _is_row(line: str) -> bool:
    return bool(line.strip(_BLANK)) and not _COMMENT.match(line)


def _unquoted(row: str, delimiter: str | None) -> str:
    """The same fields without their quotes, and with any delimiter inside them replaced."""
    if delimiter is _WHITESPACE:
        return " ".join("_".join(field.split()) or "_" for field in _fields(row, delimiter))
    (fields,) = csv.reader([row], delimiter=delimiter, skipinitialspace=True)
    return delimiter.join(field.replace(delimiter, "?").replace("#", "?") for field in fields)


def _half_digit(number: str) -> float:
    """Half a unit of the last digit of a printed ``number``."""
    exponent = Decimal(number.replace(",", ".").replace(_TYPESET_MINUS, "-")).as_tuple().exponent
    return 10.0**exponent / 2 if isinstance(exponent, int) else 0.0


@contextmanager
def _opened(path: Path) -> Iterator[TextIO]:
    with inflated(path) as stream:
        wide = stream.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        with io.TextIOWrapper(stream, "utf-16" if wide else "utf-8-sig", errors="replace") as text:
            yield text


def _quoted(line: str) -> str:
    return repr(line.strip()[:80])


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
    if names == []:
        return [str(number) for number in range(width)]
    if names is None and header:
        return header
    names = given_names(names, width)
    own = [name.lower() for name in header]
    for place, name in enumerate(name.lower() for name in names):
        if name in wanted and name in own and own.index(name) != place:
            raise ValueError(
                f"its header, {header}, has the columns in another order than the names given, "
                f"{names}"
            )
    return names


def is_label(fields: list[str]) -> bool:
    """Whether any of a row's ``fields`` is a word such as 'Total'."""
    return any(_LABEL.fullmatch(field) for field in fields)


def summary_row(comm: Comm, body: NDArray, foot: NDArray, rounding: NDArray) -> int | None:
    """Which row of the foot, if any, sums or averages all those above it. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    body : ndarray, (rows, columns)
        This rank's share of the rows above the foot.
    foot, rounding : ndarray, (rows, columns)
        The last rows, and half a unit of the last digit that is printed of each number.
    """
    count = comm.allreduce(len(body))
    total = sum_over_ranks(comm, body.sum(axis=0))
    low = body.min(axis=0, initial=np.inf)
    high = body.max(axis=0, initial=-np.inf)
    comm.Allreduce(MPI.IN_PLACE, low, MPI.MIN)
    comm.Allreduce(MPI.IN_PLACE, high, MPI.MAX)
    for number, (row, slack) in enumerate(zip(foot, rounding)):
        if count:
            large = abs(total) > _STANDS_OUT * np.maximum(abs(low), abs(high))
            if np.any(large & (abs(row - total) <= _ROUNDED * abs(total))):
                return number
            # The rows that were averaged are rounded too.
            allowed = np.minimum(slack + _ROUNDED / 20 * (high - low), _ROUNDED * (high - low))
            is_mean = (abs(row - total / count) <= allowed)[high > low]
            if count >= LEAST_OBJECTS and len(is_mean) >= _COLUMNS_FOR_MEAN and is_mean.all():
                return number
        count += 1
        total = total + row
        low = np.minimum(low, row)
        high = np.maximum(high, row)
    return None
