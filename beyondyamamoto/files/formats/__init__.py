"""Reading some columns of a catalogue file, each rank its own rows."""

from __future__ import annotations

from pathlib import Path
from typing import Collection

import h5py

from .big_file import BigFileTable
from .fits import FITS_SIGNATURE, FitsTable
from .hdf5 import HdfTable, linked_files
from .numpy_files import NPY_SIGNATURE, ZIP_SIGNATURE, NpyTable, NpzTable
from .parquet import PARQUET_SIGNATURE, ParquetTable, parquet_files
from .tables import FileTable, inflated
from .text import TextTable


def open_table(
    path: Path, wanted: Collection[str], table: str | None, names: list[str] | None
) -> FileTable:
    """Read a file's header, telling its format from its contents. One rank does this.

    Parameters
    ----------
    path : Path
        The file, or a folder of BigFile or of Parquet files.
    wanted : collection of str
        The lower-case names of the columns that may be needed.
    table : str, optional
        Which of the file's tables. By default, the one with the most wanted columns.
    names : list of str, optional
        The columns of text or of an array that does not name them.
    """
    if path.is_dir():
        parts = parquet_files(path)
        return ParquetTable(parts) if parts else BigFileTable(path, wanted, table)
    with inflated(path) as file:
        start = file.read(len(FITS_SIGNATURE))
    if start == FITS_SIGNATURE:
        return FitsTable(path, wanted, table)
    if start.startswith(NPY_SIGNATURE):
        return NpyTable(path, names)
    if start.startswith(ZIP_SIGNATURE):
        return NpzTable(path)
    if start.startswith(PARQUET_SIGNATURE):
        return ParquetTable([path])
    if h5py.is_hdf5(path):
        return HdfTable(path, wanted, table)
    return TextTable(path, wanted, names)


def files_behind(path: Path) -> list[Path]:
    """Every file whose contents may be read for the catalogue at ``path``."""
    if path.is_dir():
        return [file for file in sorted(path.rglob("*")) if not file.is_dir()]
    return [path, *linked_files(path)] if h5py.is_hdf5(path) else [path]
