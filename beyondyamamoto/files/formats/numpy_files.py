"""What ``numpy.save`` and ``numpy.savez`` write. Pickled objects are never loaded."""

from __future__ import annotations

from pathlib import Path
from typing import Iterator

import numpy as np
from mpi4py import MPI

from ...maths.points import VALUES_AT_ONCE
from ...parallel.collective import Comm, deal, shared_errors
from .tables import Columns, FileTable, given_names, own_rows, stacked

NPY_SIGNATURE = b"\x93NUMPY"
ZIP_SIGNATURE = b"PK\x03\x04"


class NpyTable(FileTable):
    """An array with named fields, or a plain one whose columns have the user's ``names``."""

    def __init__(self, path: Path, names: list[str] | None) -> None:
        self.path = path
        array = np.load(path, mmap_mode="r")
        if array.ndim != (1 if array.dtype.names else 2):
            raise ValueError(f"its array has the shape {array.shape}, and so is not a table")
        # An array that was saved as [ra, dec, z] has a row for each column.
        self.transposed = array.ndim == 2 and len(array) < array.shape[1] != len(names or ())
        width = len(array) if self.transposed else array.shape[-1]
        self.names = list(array.dtype.names or given_names(names, width))

    def read(self, names: list[str], comm: Comm) -> Columns:
        with shared_errors(comm):
            array = np.load(self.path, mmap_mode="r")
            array = array.T if self.transposed else array
            rows = array[own_rows([len(array)], comm)]
            if array.dtype.names:
                return {name: np.array(rows[name]) for name in names}
            return {name: np.array(rows[:, self.names.index(name)]) for name in names}


class NpzTable(FileTable):
    """An archive with an array for each column."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with np.load(path) as archive:
            if not all(name.endswith(".npy") for name in archive.zip.namelist()):
                raise ValueError(
                    "it is a zip archive or a spreadsheet; unpack it, or save it as CSV"
                )
            self.names = list(archive.files)

    def read(self, names: list[str], comm: Comm) -> Columns:
        def shares() -> Iterator[Columns]:
            with np.load(self.path) as archive:
                columns = {name: archive[name] for name in names}
            count = own_rows([len(column) for column in columns.values()], MPI.COMM_SELF).stop
            blocks = comm.size * (count // (comm.size * VALUES_AT_ONCE) + 1)
            for block in range(blocks):
                rows = slice(count * block // blocks, count * (block + 1) // blocks)
                yield {name: column[rows] for name, column in columns.items()}

        return stacked(deal(comm, shares, dict))
