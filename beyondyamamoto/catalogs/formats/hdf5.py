"""HDF5 tables."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Collection

import h5py
from numpy.typing import NDArray

from .tables import own_rows, pick_table


class HdfTable:
    """A group with a dataset for each column, or one dataset with named fields.

    The parameters are `open_table`'s.
    """

    def __init__(self, path: Path, wanted: Collection[str], table: str | None) -> None:
        tables: dict[str, list[str]] = {}

        def visit(_: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and item.dtype.names:
                tables[item.name] = list(item.dtype.names)
            elif isinstance(item, h5py.Dataset):
                tables.setdefault(item.parent.name, []).append(item.name.rsplit("/")[-1])

        with h5py.File(path) as file:
            file.visititems(visit)
        self.path = path
        self.table = pick_table(tables, wanted, table)
        self.names = tables[self.table]

    def read(self, names: list[str], rank: int, ranks: int) -> dict[str, NDArray]:
        with h5py.File(self.path) as file:
            table = file[self.table]
            if isinstance(table, h5py.Dataset):
                columns = {name: table.fields(name) for name in names}
            else:
                columns = {name: table[name] for name in names}
            rows = own_rows([len(column) for column in columns.values()], rank, ranks)
            return {name: column[rows] for name, column in columns.items()}
