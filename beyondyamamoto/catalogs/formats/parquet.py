"""Parquet tables."""

from __future__ import annotations

from contextlib import contextmanager
from pathlib import Path
from typing import Any, Iterator

import numpy as np
from numpy.typing import NDArray

from ...grids.collective import Comm, shared_errors
from .tables import Columns, FileTable, astropy_units, own_rows

PARQUET_SIGNATURE = b"PAR1"


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import pyarrow.parquet  # which is slow to import

    with open(path, "rb") as file:
        yield pyarrow.parquet.ParquetFile(file)


class ParquetTable(FileTable):
    """One file. Each rank decodes only the groups of rows that hold its own."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with _opened(path) as file:
            schema = file.schema_arrow
        self.names = list(schema.names)
        self.units = astropy_units((schema.metadata or {}).get(b"table_meta_yaml", b"").decode())
        for field in schema:
            if b"unit" in (field.metadata or {}):
                self.units[field.name] = field.metadata[b"unit"].decode()

    def read(self, names: list[str], comm: Comm) -> Columns:
        with shared_errors(comm), _opened(self.path) as file:
            sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
            starts = np.cumsum([0, *sizes])
            rows = own_rows([int(starts[-1])], comm)
            groups = np.flatnonzero((starts[:-1] < rows.stop) & (starts[1:] > rows.start)).tolist()
            table = file.read_row_groups(groups, columns=names, use_threads=False)
            skipped = rows.start - int(starts[groups[0]]) if groups else 0
            table = table.slice(skipped, rows.stop - rows.start)
            return {name: _numbers(table[name]) for name in names}


def _numbers(column: Any) -> NDArray:
    """Nulls become NaN, and lists become a second axis."""
    if not len(column):
        return np.empty(0)
    values = column.to_numpy()
    if values.dtype != object or "string" in str(column.type):
        return values
    return np.array(values.tolist(), dtype=float)
