"""Parquet tables."""

from __future__ import annotations

from contextlib import contextmanager
from pathlib import Path
from typing import Any, Iterator

import numpy as np
from numpy.typing import NDArray

from ...parallel.collective import Comm, shared_errors
from .tables import Columns, FileTable, astropy_units, own_rows, stacked

PARQUET_SIGNATURE = b"PAR1"


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import pyarrow.parquet  # which is slow to import

    with open(path, "rb") as file:
        yield pyarrow.parquet.ParquetFile(file)


def parquet_files(folder: Path) -> list[Path]:
    """Those in a ``folder`` or below it. Like pyarrow, this skips names led by _ or a dot."""
    files = []
    for path in sorted(folder.rglob("*")):
        if path.is_file() and not any(
            p.startswith(("_", ".")) for p in path.relative_to(folder).parts
        ):
            with open(path, "rb") as file:
                if file.read(len(PARQUET_SIGNATURE)) == PARQUET_SIGNATURE:
                    files.append(path)
                elif path.suffix.lower() in (".parquet", ".pq"):
                    raise ValueError(f"its part {path.name} is empty or damaged")
    return files


class ParquetTable(FileTable):
    """The files at ``paths``, one after another. Each rank decodes only the rows that it needs."""

    def __init__(self, paths: list[Path]) -> None:
        self.paths = paths
        self.sizes: list[int] = []
        for path in reversed(paths):
            with _opened(path) as file:
                schema = file.schema_arrow
                self.sizes.insert(0, file.metadata.num_rows)
        self.names = list(schema.names)
        self.units = astropy_units((schema.metadata or {}).get(b"table_meta_yaml", b"").decode())
        for field in schema:
            if b"unit" in (field.metadata or {}):
                self.units[field.name] = field.metadata[b"unit"].decode()

    def read(self, names: list[str], comm: Comm) -> Columns:
        with shared_errors(comm):
            rows = own_rows([sum(self.sizes)], comm)
            blocks = []
            for path, size, end in zip(self.paths, self.sizes, np.cumsum(self.sizes).tolist()):
                start, stop = max(rows.start - end + size, 0), min(rows.stop - end + size, size)
                if start < stop:
                    blocks.append(_read_rows(path, names, start, stop))
            return stacked(blocks or [{name: np.empty(0) for name in names}])


def _read_rows(path: Path, names: list[str], start: int, stop: int) -> Columns:
    with _opened(path) as file:
        missing = set(names) - set(file.schema_arrow.names)
        if missing:
            raise ValueError(f"its part {path.name} lacks the columns {sorted(missing)}")
        sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
        starts = np.cumsum([0, *sizes])
        groups = np.flatnonzero((starts[:-1] < stop) & (starts[1:] > start)).tolist()
        table = file.read_row_groups(groups, columns=names, use_threads=False)
        table = table.slice(start - int(starts[groups[0]]), stop - start)
        return {name: _numbers(table[name]) for name in names}


def _numbers(column: Any) -> NDArray:
    """Nulls become NaN, and lists become a second axis."""
    values = column.to_numpy()
    if values.dtype != object or "string" in str(column.type):
        return values
    return np.array(values.tolist(), dtype=float)
