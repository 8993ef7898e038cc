"""Large arrays as columns, without the copy and the hash that dask would make of each."""

from __future__ import annotations

import copy
import uuid
from typing import Any
from weakref import WeakValueDictionary

import dask.array
import numpy as np
from nbodykit import _global_options
from nbodykit.source.catalog import ArrayCatalog
from numpy.typing import NDArray

UNIT_COLUMNS = ("Weight", "Value", "Selection")  # which nbodykit sets to 1 by default


class _Held:
    """An array that dask takes for a file, and so leaves where it is."""

    def __init__(self, array: NDArray) -> None:
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.ndim = array.ndim

    def __getitem__(self, rows: Any) -> NDArray:
        return self.array[rows].copy()


_held: WeakValueDictionary[str, _Held] = WeakValueDictionary()  # under dask's names for them


def as_column(array: NDArray) -> Any:
    """A lazy column that reads ``array`` itself."""
    held = _Held(array)
    chunks = (_global_options["dask_chunk_size"], *array.shape[1:])
    name = f"in-memory-{uuid.uuid4().hex}"
    column = dask.array.from_array(held, chunks, name=name, meta=array[:0])
    _held[column.name] = held
    return column


def held_array(column: Any) -> NDArray | None:
    """The array behind a ``column`` from `as_column`, or None for any other."""
    held = _held.get(column.name)
    return None if held is None else held.array


def own_array(catalog: Any, name: str) -> NDArray | None:
    """The array that an ``ArrayCatalog`` was made from, if that is still its column ``name``."""
    own = type(catalog) is ArrayCatalog and catalog.base is None and name not in catalog._overrides
    if own and name in catalog._dtype.names and type(catalog._source[name]) is np.ndarray:
        return catalog._source[name]
    return None


def sharing_arrays(catalog: Any) -> Any:
    """The same ``catalog``, in a form whose copies share its arrays."""
    if type(catalog) is not ArrayCatalog or catalog.base is not None:
        return catalog
    shared = copy.copy(catalog)
    shared._overrides = dict(catalog._overrides)
    for name in catalog._dtype.names:
        array = own_array(catalog, name)
        if array is not None:
            shared[name] = as_column(array)
    return shared


def default_columns(catalog: Any) -> list[str]:
    """Those of `UNIT_COLUMNS` that a ``catalog`` has left at 1."""
    unset = (name for name in UNIT_COLUMNS if own_array(catalog, name) is None)
    return [name for name in unset if name in catalog and catalog[name].is_default]
