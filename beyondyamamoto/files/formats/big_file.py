"""BigFile folders, as nbodykit saves its catalogues."""

from __future__ import annotations

from pathlib import Path
from typing import Collection

import bigfile

from ...parallel.collective import Comm, shared_errors
from .tables import Columns, FileTable, own_rows, pick_table


class BigFileTable(FileTable):
    """A group with a block for each column. The parameters are `open_table`'s."""

    def __init__(self, path: Path, wanted: Collection[str], table: str | None) -> None:
        tables: dict[str, list[str]] = {}
        with bigfile.File(str(path)) as file:
            for block in file.blocks:
                group, _, name = block.rpartition("/")
                tables.setdefault(f"{group}/", []).append(name)
        self.path = path
        self.table = pick_table(tables, wanted, table)
        self.names = tables[self.table]

    def read(self, names: list[str], comm: Comm) -> Columns:
        with shared_errors(comm), bigfile.File(str(self.path)) as file:
            columns = {name: file[self.table.lstrip("/") + name] for name in names}
            rows = own_rows([column.size for column in columns.values()], comm)
            return {name: column[rows] for name, column in columns.items()}
