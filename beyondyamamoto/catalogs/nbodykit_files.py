"""nbodykit's file catalogues, repaired for numpy 2.

Its ``FileStack`` joins the files' rows with ``numpy.concatenate``, which returns them in this
machine's byte order, and then views them in the files' order. Every value of a big-endian
file, which any FITS file is, comes out scrambled.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from dask.highlevelgraph import MaterializedLayer
from nbodykit.io.stack import FileStack
from nbodykit.source.catalog import file


class _NativeByteOrder(file.FileCatalogBase):
    """Declares the byte order that the rows really have."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._source.dtype = self._source.dtype.newbyteorder("=")


class FITSCatalog(_NativeByteOrder, file.FITSCatalog):
    __doc__ = file.FITSCatalog.__doc__


class HDFCatalog(_NativeByteOrder, file.HDFCatalog):
    __doc__ = file.HDFCatalog.__doc__


class BinaryCatalog(_NativeByteOrder, file.BinaryCatalog):
    __doc__ = file.BinaryCatalog.__doc__


class BigFileCatalog(_NativeByteOrder, file.BigFileCatalog):
    __doc__ = file.BigFileCatalog.__doc__

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # nbodykit describes one number as (type, 1), which numpy 2 takes for a vector.
        fields = [(name, self._source.dtype[name]) for name in self._source.dtype.names]
        scalars = [(name, kind.base if kind.shape == (1,) else kind) for name, kind in fields]
        self._source.dtype = np.dtype(scalars)


def _stacks(column: Any) -> list[FileStack]:
    """The columns of files that a lazy column derives from."""
    layers = column.dask.layers.values() if hasattr(column, "dask") else ()
    stored = [layer for layer in layers if isinstance(layer, MaterializedLayer)]
    values = (value for layer in stored for value in layer.values())
    return [value for value in values if isinstance(value, FileStack)]


def is_scrambled(column: Any) -> bool:
    """Whether a ``column`` derives from one that nbodykit's own classes misread."""
    return any(not stack.dtype.isnative for stack in _stacks(column))


def opened_files(column: Any) -> list[FileStack]:
    """The objects that read the files of a ``column``. Files that are opened again get new ones."""
    return [getattr(stack, "base", stack) for stack in _stacks(column)]
