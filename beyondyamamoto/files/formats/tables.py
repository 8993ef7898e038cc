"""What the file formats share."""

from __future__ import annotations

import gzip
import re
from abc import ABC, abstractmethod
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Collection, Dict, Iterator

import numpy as np
from numpy.typing import NDArray

from ...messages import option
from ...parallel.collective import Comm

Columns = Dict[str, NDArray]

_GZIP_SIGNATURE = b"\x1f\x8b"
# How astropy describes a column in ECSV, HDF5 and Parquet.
_ASTROPY_UNIT = re.compile(r"name: ([^,\n]+?),?[\s#]+unit: ([^,}\n]+)")


class FileTable(ABC):
    """One table of one file. It holds no open file, so it can be sent to other ranks.

    Attributes
    ----------
    names : list of str
        Its columns.
    units : dict
        The units of those that state any, as the file spells them.
    """

    names: list[str]
    units: dict[str, str] = {}

    @abstractmethod
    def read(self, names: list[str], comm: Comm) -> Columns:
        """This rank's rows of the columns ``names``, scaled and with nulls as NaN.

        Every rank of ``comm`` calls this, and gets any rank's error.
        """

    def read_labels(self, name: str, comm: Comm) -> NDArray:
        """The same for one column, which may hold text."""
        column = self.read([name], comm)[name]
        return column.astype(str) if column.dtype.kind == "O" else column


@contextmanager
def inflated(path: Path) -> Iterator[Any]:
    """The bytes of the file at ``path`` as a stream, inflated if it is gzipped."""
    with open(path, "rb") as file:
        gzipped = file.peek(len(_GZIP_SIGNATURE)).startswith(_GZIP_SIGNATURE)
        yield gzip.GzipFile(fileobj=file) if gzipped else file


def own_rows(lengths: Collection[int], comm: Comm) -> slice:
    """The rows of this rank of ``comm``, given the ``lengths`` of the columns."""
    if len(set(lengths)) > 1:
        raise ValueError(f"its columns have different lengths, {sorted(set(lengths))}")
    rows = max(lengths)
    return slice(rows * comm.rank // comm.size, rows * (comm.rank + 1) // comm.size)


def stacked(blocks: list[Columns]) -> Columns:
    """The rows of one or more ``blocks``, which are emptied, one after another."""
    return {name: np.concatenate([block.pop(name) for block in blocks]) for name in list(blocks[0])}


def astropy_units(description: str) -> dict[str, str]:
    """The units in astropy's ``description`` of a table."""
    return dict(_ASTROPY_UNIT.findall(description))


def given_names(names: list[str] | None, width: int) -> list[str]:
    """The user's ``names`` for a table of this ``width`` that has none of its own."""
    if names is None:
        raise ValueError(
            f"it has no header that names its {width} columns; give them with {option('names')}"
        )
    if len(names) != width:
        raise ValueError(f"it has {width} columns, but {len(names)} names were given")
    return names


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
        raise ValueError(f"it has the tables {best}; name one with {option('table')}")
    return best[0]
