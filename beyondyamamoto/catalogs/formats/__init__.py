"""Reading some columns of a catalogue file, each rank its own rows. Nothing here communicates."""

from __future__ import annotations

from pathlib import Path
from typing import Collection

import h5py

from .big_file import BigFileTable
from .fits import FITS_SIGNATURE, FitsTable
from .hdf5 import HdfTable
from .tables import FileTable, inflated
from .text import TextTable


def open_table(
    path: Path, wanted: Collection[str], table: str | None, names: list[str] | None
) -> FileTable:
    """Open a file, telling its format from its contents.

    Parameters
    ----------
    path : Path
        The file, or a BigFile's folder.
    wanted : collection of str
        The lower-case names of the columns that may be needed.
    table : str, optional
        Which of the file's tables. By default, the one with the most wanted columns.
    names : list of str, optional
        The columns of text with no header.
    """
    if path.is_dir():
        return BigFileTable(path, wanted, table)
    with inflated(path) as file:
        start = file.read(len(FITS_SIGNATURE))
    if start == FITS_SIGNATURE:
        return FitsTable(path, wanted, table)
    if h5py.is_hdf5(path):
        return HdfTable(path, wanted, table)
    return TextTable(path, wanted, names)
