"""Reading some columns of a catalogue file, each rank its own rows. Nothing here communicates."""

import gzip
import hashlib
from collections.abc import Collection
from pathlib import Path
from typing import Any, Protocol

import bigfile
import fitsio
import h5py
from numpy.typing import NDArray

from .text import TextFile


class Source(Protocol):
    names: list[str]

    def read(self, names: list[str], rank: int, ranks: int) -> dict[str, NDArray]: ...


def _share(sizes: Collection[int], rank: int, ranks: int) -> slice:
    if len(set(sizes)) > 1:
        raise ValueError(f"its columns have different lengths, {sorted(set(sizes))}")
    return slice(max(sizes) * rank // ranks, max(sizes) * (rank + 1) // ranks)


def _pick(tables: dict[str, list[str]], wanted: Collection[str], chosen: str | None) -> str:
    """The table that was named, or else the only one with the most of the wanted columns."""
    if chosen is not None:
        for name in tables:
            if name.strip("/").lower() == chosen.strip("/").lower():
                return name
        raise ValueError(f"it has no table {chosen!r}; it has {list(tables)}")
    scores = {name: sum(column.lower() in wanted for column in columns) for name, columns in tables.items()}
    best = [name for name in scores if scores[name] == max(scores.values())]
    if len(best) != 1:
        raise ValueError(f"it has the tables {best}; name one with --table" if best else "it holds no table")
    return best[0]


class FitsFile:
    def __init__(self, path: Path, wanted: Collection[str], table: str | None) -> None:
        self.path = path
        with fitsio.FITS(path) as file:
            hdus = [hdu for hdu in file if hdu.get_exttype() != "IMAGE_HDU"]
            by_name = table is not None and not table.isdigit()
            tables = {hdu.get_extname() if by_name else str(hdu.get_extnum()): hdu for hdu in hdus}
            hdu = tables[_pick({name: hdu.get_colnames() for name, hdu in tables.items()}, wanted, table)]
            self.names, self.number = hdu.get_colnames(), hdu.get_extnum()

    def read(self, names: list[str], rank: int, ranks: int) -> dict[str, NDArray]:
        with fitsio.FITS(self.path) as file:
            hdu = file[self.number]
            rows = _share([hdu.get_nrows()], rank, ranks)
            table = hdu[names][rows] if rows.stop > rows.start else hdu[names][0:1][:0]
        return {name: table[name] for name in names}


class HdfFile:
    """A group of one dataset for each column, or one dataset with named fields."""

    def __init__(self, path: Path, wanted: Collection[str], table: str | None) -> None:
        self.path, tables = path, dict[str, list[str]]()

        def visit(_: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and item.dtype.names:
                tables[item.name] = list(item.dtype.names)
            elif isinstance(item, h5py.Dataset):
                tables.setdefault(item.parent.name, []).append(item.name.rsplit("/")[-1])

        with h5py.File(path) as file:
            file.visititems(visit)
        self.table = _pick(tables, wanted, table)
        self.names = tables[self.table]

    def read(self, names: list[str], rank: int, ranks: int) -> dict[str, NDArray]:
        with h5py.File(self.path) as file:
            table = file[self.table]
            columns = {name: table.fields(name) if isinstance(table, h5py.Dataset) else table[name] for name in names}
            rows = _share([len(column) for column in columns.values()], rank, ranks)
            return {name: column[rows] for name, column in columns.items()}


class BigFile:
    def __init__(self, path: Path, wanted: Collection[str], table: str | None) -> None:
        self.path, tables = path, dict[str, list[str]]()
        with bigfile.File(str(path)) as file:
            for block in file.blocks:
                group, _, name = block.rpartition("/")
                tables.setdefault(f"{group}/", []).append(name)
        self.table = _pick(tables, wanted, table)
        self.names = tables[self.table]

    def read(self, names: list[str], rank: int, ranks: int) -> dict[str, NDArray]:
        with bigfile.File(str(self.path)) as file:
            columns = {name: file[self.table.lstrip("/") + name] for name in names}
            rows = _share([column.size for column in columns.values()], rank, ranks)
            return {name: column[rows] for name, column in columns.items()}


def open_file(path: Path, wanted: Collection[str], table: str | None, names: list[str] | None) -> Source:
    """Tell the format from the contents. ``wanted`` holds the lower-case names of the columns that may be needed."""
    if path.is_dir():
        return BigFile(path, wanted, table)
    with open(path, "rb") as file:
        start = gzip.GzipFile(fileobj=file).read(9) if file.peek(2)[:2] == b"\x1f\x8b" else file.read(9)
    if start == b"SIMPLE  =":
        return FitsFile(path, wanted, table)
    return HdfFile(path, wanted, table) if h5py.is_hdf5(path) else TextFile(path, wanted, names)


def fingerprint(paths: list[Path]) -> str:
    """A hash of the files' sizes, starts and ends, which survives a copy or a move."""
    digest = hashlib.sha256()
    for path in (file for top in paths for file in (sorted(top.rglob("*")) if top.is_dir() else [top])):
        if not path.is_dir():
            with open(path, "rb") as file:
                start, size = file.read(2**18), file.seek(0, 2)
                file.seek(max(size - 2**18, 0))
                digest.update(str(size).encode() + start + file.read())
    return digest.hexdigest()[:16]
