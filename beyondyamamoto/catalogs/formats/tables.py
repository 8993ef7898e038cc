"""What the file formats share."""

from __future__ import annotations

import gzip
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Collection, Iterator, Protocol

from numpy.typing import NDArray

_GZIP_SIGNATURE = b"\x1f\x8b"


class FileTable(Protocol):
    """One table of one file, whose columns are ``names``."""

    names: list[str]

    def read(self, names: list[str], rank: int, ranks: int) -> dict[str, NDArray]:
        """The columns ``names``, for the rows of one ``rank`` of ``ranks``."""


@contextmanager
def inflated(path: Path) -> Iterator[Any]:
    """The bytes of the file at ``path`` as a stream, inflated if it is gzipped."""
    with open(path, "rb") as file:
        gzipped = file.peek(len(_GZIP_SIGNATURE)).startswith(_GZIP_SIGNATURE)
        yield gzip.GzipFile(fileobj=file) if gzipped else file


def own_rows(lengths: Collection[int], rank: int, ranks: int) -> slice:
    """The rows of one ``rank`` of ``ranks``, given the ``lengths`` of the columns."""
    if len(set(lengths)) > 1:
        raise ValueError(f"its columns have different lengths, {sorted(set(lengths))}")
    rows = max(lengths)
    return slice(rows * rank // ranks, rows * (rank + 1) // ranks)


def pick_table(tables: dict[str, list[str]], wanted: Collection[str], chosen: str | None) -> str:
    """The table that the user named, or else the only one with the most wanted columns.

    Parameters
    ----------
    tables : dict
        The columns of each table.
    wanted : collection of str
        Lower-case names of columns.
    chosen : str, optional
        The user's choice.
    """
    if chosen is not None:
        for name in tables:
            if name.strip("/").lower() == chosen.strip("/").lower():
                return name
        raise ValueError(f"it has no table {chosen!r}; it has {list(tables)}")
    if not tables:
        raise ValueError("it holds no table")
    scores = {
        name: sum(column.lower() in wanted for column in columns)
        for name, columns in tables.items()
    }
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise ValueError(f"it has the tables {best}; name one with table=")
    return best[0]
