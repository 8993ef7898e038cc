"""Text catalogues, in the many ways that people save them."""

import gzip
import io
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

# A spreadsheet writes #N/A or #DIV/0! for a bad cell; such a row is an error, not a comment.
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|[A-Z]+(/0)?[!?]))")
_PREAMBLE = 2000  # the most lines before the first row
_BLOCK = 2**20  # characters parsed at a time; the ranks take blocks in turn
_BLANK = " \t\r\n,;\x1a\ufeff"


@contextmanager
def _opened(path: Path) -> Iterator[TextIO]:
    with open(path, "rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        wide = stream.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff")
        with io.TextIOWrapper(stream, "utf-16" if wide else "utf-8-sig", errors="replace") as text:  # type: ignore[type-var]
            yield text


def _fields(line: str, delimiter: str | None) -> list[str]:
    pattern = r'"[^"]*"|\S+' if delimiter is None else rf'(?:^|(?<={delimiter})) *(?:"[^"]*" *|[^{delimiter}]*)'
    return [field.strip().strip("\"'").strip() for field in re.findall(pattern, line.rstrip("\r\n"))]


def _is_number(field: str, delimiter: str | None) -> bool:
    try:
        float(field.replace(",", ".") if delimiter in (";", "\t") else field)
    except ValueError:
        return False
    return True


def _numbers(line: str, delimiter: str | None) -> int:
    """How many of the fields are numbers, or 0 if it is not most of them."""
    fields = [field for field in _fields(line.split("#")[0], delimiter) if field]
    count = sum(_is_number(field, delimiter) for field in fields)
    return count if 2 * count > len(fields) or (delimiter and count > 2) else 0


class TextFile:
    """A table of text. The header is the line above the rows that names most of the ``wanted`` columns."""

    def __init__(self, path: Path, wanted: Collection[str], names: list[str] | None) -> None:
        self.path = path
        with _opened(path) as file:
            lines = list(islice(file, _PREAMBLE))
        if any("\0" in line for line in lines):
            raise ValueError("it is not FITS, HDF5, BigFile or text")
        for self.start, line in enumerate(lines):  # noqa: B020
            counts = {d: _numbers(line, d) for d in (";", ",", None, "\t") if d is None or d in line}
            if max(counts.values()) > 1 and not _COMMENT.match(line):
                break
        else:
            raise ValueError("it has no rows of numbers split by spaces, tabs, commas or semicolons")
        options = []
        for delimiter in sorted((d for d in counts if counts[d] > 1), key=lambda d: -counts[d]):
            row = _fields(line.split("#")[0], delimiter)
            options.append((self._header(lines[: self.start], row, delimiter, wanted), delimiter, row))
        (header, at), self.delimiter, row = next((option for option in options if option[0][0]), options[0])
        self.width = len(row)
        for text in lines[at + 1 : self.start]:
            fields = [] if _COMMENT.match(text) else _fields(text, self.delimiter)
            if (header or len(fields) == self.width) and any(_is_number(field, self.delimiter) for field in fields):
                raise ValueError(f"its first row is not {self.width} numbers: {text.strip()[:80]!r}. Start a title with #")
        self.names = self._named(header, names, wanted, len(row) - (row[-1] == ""))

    @staticmethod
    def _header(lines: list[str], row: list[str], delimiter: str | None, wanted: Collection[str]) -> tuple[list[str], int]:
        best: tuple[int, int, list[str]] = (-1, -1, [])
        for at, line in enumerate(lines):
            for split in dict.fromkeys([delimiter, None, ",", "\t"]):
                fields = _fields(line.lstrip("#%/ "), split)
                if len(row) - (row[-1] == "") <= len(fields) <= len(row) and not any(_is_number(f, None) for f in fields):
                    best = max(best, (sum(field.lower() in wanted for field in fields), at, fields))
        return best[2], best[1]

    def _named(self, header: list[str], names: list[str] | None, wanted: Collection[str], width: int) -> list[str]:
        if names is None:
            if not header:
                raise ValueError(f"it has no header that names its {width} columns; give them with --names")
            return header
        if len(names) != width:
            raise ValueError(f"it has {width} columns, but {len(names)} names were given")
        own, given = [name.lower() for name in header], [name.lower() for name in names]
        if any(name in own and own.index(name) != i for i, name in enumerate(given) if name in wanted):
            raise ValueError(f"its header, {header}, has the columns in another order than the names given, {names}")
        return names

    def read(self, names: list[str], rank: int, ranks: int) -> dict[str, NDArray]:
        """This rank's rows."""
        index = {name: self.names.index(name) for name in names}
        dtype = np.dtype([(str(i), float if i in index.values() else "U1") for i in range(self.width)])
        parts, line = [np.empty(0, dtype)], self.start + 1
        with _opened(self.path) as file:
            for _ in range(self.start):
                file.readline()
            for turn, block in enumerate(iter(lambda: file.readlines(_BLOCK), [])):
                if turn % ranks == rank:
                    parts.append(self._parse(block, dtype, line))
                line += len(block)
        return {name: np.concatenate([part[str(i)] for part in parts]) for name, i in index.items()}

    def _parse(self, lines: list[str], dtype: np.dtype, first: int) -> NDArray:
        rows = [line.lstrip(" #") for line in lines if line.strip(_BLANK) and not _COMMENT.match(line)]
        if self.delimiter in (";", "\t"):
            rows = [line.replace(",", ".") for line in rows]
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # a block may hold only comments
                return np.loadtxt(rows, dtype, delimiter=self.delimiter, quotechar='"', ndmin=1)
        except ValueError:
            if len(lines) == 1:
                raise ValueError(
                    f"line {first} is not {self.width} fields with numbers in the columns used: {lines[0].strip()[:80]!r}"
                ) from None
        half = len(lines) // 2  # halve the block until the bad line is found
        return np.concatenate([self._parse(lines[:half], dtype, first), self._parse(lines[half:], dtype, first + half)])
