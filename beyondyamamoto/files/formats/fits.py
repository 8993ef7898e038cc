"""FITS tables. astropy reads the headers, and the rows are streamed in blocks."""

from __future__ import annotations

import gzip
import os
import warnings
from pathlib import Path
from typing import Any, Collection, Iterator, NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ...maths.points import BLOCK_BYTES
from ...parallel.collective import Comm, deal, shared_errors
from .tables import Columns, FileTable, inflated, own_rows, pick_table, stacked

FITS_SIGNATURE = b"SIMPLE  ="

_RECORD = 2880  # bytes, to a multiple of which every header and table is padded
_TABLE_CLASSES = {"BINTABLE": fits.BinTableHDU, "TABLE": fits.TableHDU}


class _Extension(NamedTuple):
    """A table's place in its file."""

    number: int
    header: str
    offset: int  # of the first row

    def parsed(self) -> Any:
        """astropy's view of it, without the rows."""
        kind = fits.Header.fromstring(self.header)["XTENSION"].strip()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fits.verify.VerifyWarning)
            hdu = _TABLE_CLASSES[kind].fromstring(self.header.encode("ascii", "replace"))
            return hdu if hdu.columns is not None else None


class FitsTable(FileTable):
    """One extension, chosen by name or number. The parameters are `open_table`'s."""

    def __init__(self, path: Path, wanted: Collection[str], table: str | None) -> None:
        self.path = path
        by_name = table is not None and not table.isdigit()
        with inflated(path) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about cards that break the standard
            self.gzipped = isinstance(file, gzip.GzipFile)
            extensions = {
                each.parsed().name if by_name else str(each.number): each
                for each in _tables(file, _inflated_size(path) if self.gzipped else None)
            }
            columns = {name: each.parsed().columns.names for name, each in extensions.items()}
        self.extension = extensions[pick_table(columns, wanted, table)]
        hdu = self.extension.parsed()
        if hdu.header.get("ZTABLE"):
            raise ValueError("its table is tile-compressed; run funpack on it")
        self.names = list(hdu.columns.names)
        self.units = {column.name: column.unit for column in hdu.columns if column.unit}

    def read(self, names: list[str], comm: Comm) -> Columns:
        hdu = self.extension.parsed()
        count = hdu.header["NAXIS2"]
        if self.gzipped:  # which cannot be entered in the middle, so one rank inflates it
            blocks = deal(comm, lambda: self._blocks(hdu, names, slice(0, count)), dict)
        with shared_errors(comm):
            if not self.gzipped:
                blocks = list(self._blocks(hdu, names, own_rows([count], comm)))
            return stacked([_columns(hdu, names, b""), *blocks])

    def _blocks(self, hdu: Any, names: list[str], rows: slice) -> Iterator[Columns]:
        width = hdu.header["NAXIS1"]
        step = BLOCK_BYTES // width + 1
        with inflated(self.path) as file:
            file.seek(self.extension.offset + rows.start * width)
            for start in range(rows.start, rows.stop, step):
                size = min(step, rows.stop - start) * width
                content = file.read(size)
                if len(content) < size:
                    raise ValueError(f"it is cut short of its {hdu.header['NAXIS2']} rows")
                yield _columns(hdu, names, content)
            while self.gzipped and file.read(BLOCK_BYTES):  # the checksum is tested at the end
                pass


def _inflated_size(path: Path) -> int:
    """The last four bytes of a gzip file hold its inflated size, modulo 2^32."""
    with open(path, "rb") as file:
        file.seek(-4, os.SEEK_END)
        return int.from_bytes(file.read(), "little")


def _tables(file: Any, inflated_size: int | None) -> Iterator[_Extension]:
    """Each table of a file. If it is gzipped, its size saves inflating the last one."""
    number = 0
    while number == 0 or file.read(len("XTENSION")) == b"XTENSION":
        file.seek(file.tell() // _RECORD * _RECORD)
        header = fits.Header.fromfile(file)
        offset = file.tell()
        if header.get("XTENSION", "").strip() in _TABLE_CLASSES:
            yield _Extension(number, header.tostring(), offset)
        shape = [header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"])] or [0]
        size = abs(header["BITPIX"]) // 8 * (int(np.prod(shape)) + header.get("PCOUNT", 0))
        end = offset + -(-size // _RECORD) * _RECORD
        if end % 2**32 == inflated_size:
            return
        file.seek(end)
        number += 1


def _columns(hdu: Any, names: list[str], content: bytes) -> Columns:
    fields = hdu.columns.dtype.fields
    layout = {
        "names": names,
        "formats": [fields[name][0].newbyteorder(">") for name in names],
        "offsets": [fields[name][1] for name in names],
        "itemsize": hdu.header["NAXIS1"],
    }
    rows: Any = np.frombuffer(content, np.dtype(layout))  # type: ignore[call-overload]
    by_name = {column.name: column for column in hdu.columns}
    physical = _from_characters if isinstance(hdu, fits.TableHDU) else _from_binary
    return {name: physical(by_name[name], rows[name]) for name in names}


def _from_binary(column: Any, stored: NDArray) -> NDArray:
    code = str(column.format).lstrip("0123456789")[:1]
    if code == "L":
        return np.where(stored == 0, np.nan, stored == ord("T"))
    if code == "A":
        return stored.copy()
    if code not in "BIJKED":
        raise ValueError(f"column {column.name!r} has the format {column.format}, not numbers")
    # Integers stay so if they can, since a float cannot hold 64 bits.
    values = stored.astype(stored.dtype.newbyteorder("="))
    if _null(column) is not None and np.any(values == column.null):
        return decoded(column, values)
    if is_unsigned(column):
        return (values ^ np.iinfo(values.dtype).min).view(f"u{values.itemsize}")
    return decoded(column, values) if _is_scaled(column) else values


def _from_characters(column: Any, stored: NDArray) -> NDArray:
    if not len(stored):
        return np.empty(0)
    text = np.char.replace(np.char.strip(stored), b"D", b"E")
    null = (text == b"") | (text == str(column.null).strip().encode())
    return np.where(null, b"nan", text).astype(float) * (column.bscale or 1) + (column.bzero or 0)


def needs_decoding(column: Any) -> bool:
    """Whether astropy's ``column`` has a TSCAL, a TZERO or a TNULL that changes its values."""
    return column.dtype.base.kind in "iuf" and (_is_scaled(column) or _null(column) is not None)


def _is_scaled(column: Any) -> bool:
    return column.bscale not in (None, "", 1) or column.bzero not in (None, "", 0)


def _null(column: Any) -> int | None:
    return column.null if isinstance(column.null, int) and column.dtype.base.kind != "f" else None


def is_unsigned(column: Any) -> bool:
    """Whether TZERO only marks the ``column`` as unsigned integers, which FITS lacks."""
    stored = column.dtype.base
    shifted = stored.kind == "i" and column.bzero == -np.iinfo(stored).min
    return shifted and column.bscale in (None, "", 1)


def decoded(column: Any, stored: NDArray) -> NDArray:
    """TZERO + TSCAL times the ``stored`` numbers of a ``column``, as float64."""
    values = stored.astype(float) * (column.bscale or 1) + (column.bzero or 0)
    if _null(column) is not None:
        values[stored == column.null] = np.nan
    return values
