"""nbodykit's file catalogues, repaired.

Its ``FileStack`` views the rows that it has read as if they had the first file's types and byte
order. With numpy 2 that scrambles every value of a big-endian file, which any FITS file is, and
with any numpy those of a later file whose types differ. It also ignores FITS scaling and nulls.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy.io import fits
from dask.highlevelgraph import MaterializedLayer
from nbodykit.io import FITSFile
from nbodykit.io.stack import FileStack
from nbodykit.io.tools import get_file_slice, global_to_local_slice
from nbodykit.source.catalog import file
from numpy.typing import NDArray

from ..messages import on_root
from .formats.fits import decoded, is_unsigned, needs_decoding


class _CommonTypes(FileStack):
    """The files of a stack, each converted to native types that can hold them all."""

    def __init__(self, stack: FileStack) -> None:
        self.__dict__.update(vars(stack))
        fields = []
        for name in stack.dtype.names:
            kinds = [each.dtype[name] for each in self.files if name in each.dtype.names]
            common = np.result_type(*(kind.base for kind in kinds)).newbyteorder("=")
            # nbodykit describes one number as (type, 1), which numpy 2 takes for a vector.
            fields.append((name, common, () if kinds[0].shape == (1,) else kinds[0].shape))
        self.dtype = np.dtype(fields)

    def read(self, columns: list[str], start: int, stop: int, step: int = 1) -> NDArray:
        rows = np.empty(stop - start, [(name, self.dtype[name]) for name in columns])
        done = 0
        for number in get_file_slice(self.sizes, start, stop) if len(rows) else ():
            first, last = global_to_local_slice(self.sizes, start, stop, number)
            if last > first:
                part = self.files[number].read(columns, first, last, step=1)
                for name in columns:
                    target = rows[name][done : done + len(part)]
                    target[...] = part[name].reshape(target.shape)
                done += len(part)
        return rows[::step]


class _DecodedFITSFile(FITSFile):
    """A FITS table whose scaled columns, and those that hold nulls, are read as float64."""

    def __init__(self, plain: FITSFile) -> None:
        self.__dict__.update(vars(plain))
        self.decoded_names = []
        with fits.open(self.path) as hdus:
            hdu = hdus[self.attrs["ext"]]
            for column in filter(needs_decoding, hdu.columns):
                only_shifted = is_unsigned(column) or not (column.bscale or column.bzero)
                # An identifier must keep all its digits, so it stays an integer if it can.
                has_nulls = column.null is not None and np.any(_stored(hdu, column) == column.null)
                if has_nulls or not only_shifted:
                    self.decoded_names.append(column.name)
        fields = []
        for name in plain.dtype.names:
            kind = plain.dtype[name]
            fields.append((name, float if name in self.decoded_names else kind.base, kind.shape))
        self.dtype = np.dtype(fields)

    def read(self, columns: list[str], start: int, stop: int, step: int = 1) -> NDArray:
        rows = np.empty(len(range(start, stop, step)), [(n, self.dtype[n]) for n in columns])
        for name in columns:
            if name not in self.decoded_names:
                rows[name] = super().read([name], start, stop, step)[name]
                continue
            with fits.open(self.path) as hdus:
                hdu = hdus[self.attrs["ext"]]
                column = hdu.columns[name]
                rows[name] = decoded(column, _stored(hdu, column)[start:stop:step])
        return rows


def _stored(hdu: Any, column: Any) -> NDArray:
    """A column's numbers as they are in the file."""
    return hdu.data.view(np.ndarray)[column.name]


class _Repaired(file.FileCatalogBase):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        files = self._source.files
        if isinstance(files[0], FITSFile):
            self._source.files = on_root(self.comm, lambda: list(map(_DecodedFITSFile, files)))
        self._source: FileStack = _CommonTypes(self._source)


class FITSCatalog(_Repaired, file.FITSCatalog):
    __doc__ = file.FITSCatalog.__doc__


class HDFCatalog(_Repaired, file.HDFCatalog):
    __doc__ = file.HDFCatalog.__doc__


class BinaryCatalog(_Repaired, file.BinaryCatalog):
    __doc__ = file.BinaryCatalog.__doc__


class BigFileCatalog(_Repaired, file.BigFileCatalog):
    __doc__ = file.BigFileCatalog.__doc__


def _stacks(column: Any) -> list[FileStack]:
    """The columns of files that a lazy column derives from."""
    layers = column.dask.layers.values() if hasattr(column, "dask") else ()
    stored = [layer for layer in layers if isinstance(layer, MaterializedLayer)]
    values = (value for layer in stored for value in layer.values())
    return [value for value in values if isinstance(value, FileStack)]


def is_scrambled(column: Any) -> bool:
    """Whether a ``column`` derives from one that nbodykit's own classes misread."""
    return any(_misreads(stack) for stack in _stacks(column))


def _misreads(column: FileStack) -> bool:
    if isinstance(column, _CommonTypes):
        return False
    files = getattr(column, "base", column).files
    mixed = any(
        each.dtype[name] != files[0].dtype[name] for each in files for name in column.keys()
    )
    return mixed or not column.dtype.isnative


def opened_files(column: Any) -> list[FileStack]:
    """The objects that read the files of a ``column``. Files that are opened again get new ones."""
    return [getattr(stack, "base", stack) for stack in _stacks(column)]
