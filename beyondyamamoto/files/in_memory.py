"""Large arrays as columns, without the copy and the hash that dask would make of each."""

from __future__ import annotations

import copy
import uuid
from typing import Any, Callable
from weakref import WeakValueDictionary

import dask.array
import numpy as np
from nbodykit import _global_options
from nbodykit.base.catalog import CatalogSource
from nbodykit.source.catalog import ArrayCatalog
from numpy.typing import NDArray

_UNIT_COLUMNS = {"Weight": 1.0, "Value": 1.0, "Selection": True}  # nbodykit's defaults


class _Held:
    """An array that dask takes for a file, and so leaves where it is."""

    def __init__(
        self, array: NDArray, convert: Callable[[NDArray], NDArray] | None, origin: dict[str, Any]
    ) -> None:
        self.origin = origin
        self.array = array
        self.convert = convert
        self.shape = array.shape
        self.ndim = array.ndim
        self.dtype = self.rows(slice(0)).dtype

    def rows(self, which: Any) -> NDArray:
        """Some of the values, perhaps as a view."""
        return self.array[which] if self.convert is None else self.convert(self.array[which])

    def __getitem__(self, which: Any) -> NDArray:
        return self.rows(which).copy()


_held: WeakValueDictionary[str, _Held] = WeakValueDictionary()  # under dask's names for them


def as_column(
    array: NDArray,
    convert: Callable[[NDArray], NDArray] | None = None,
    name: str | None = None,
    origin: dict[str, Any] | None = None,
) -> Any:
    """A lazy column that reads an array where it is.

    Parameters
    ----------
    array : ndarray
        The values.
    convert : callable, optional
        What to apply to them.
    name : str, optional
        dask's name for the column, which must be the same only if the values are.
    origin : dict, optional
        How the values were made, for a result's record. A column that is changed loses it.
    """
    name = name or f"in-memory-{uuid.uuid4().hex}"
    held = _held.setdefault(name, _Held(array, convert, origin or {}))
    chunks = (_global_options["dask_chunk_size"], *array.shape[1:])
    return dask.array.from_array(held, chunks, name=name, meta=held[:0])


def held_array(column: Any) -> NDArray | None:
    """The array that a ``column`` from `as_column` gives unconverted, or None for any other."""
    held = _held.get(column.name)
    return None if held is None or held.convert else held.array


def origin_of(column: Any) -> dict[str, Any]:
    """The origin that a ``column`` was given by `as_column`, if any."""
    held = _held.get(getattr(column, "name", ""))
    return {} if held is None else held.origin


def held_rows(column: Any, rows: slice) -> NDArray | None:
    """Some ``rows`` of a plain array, or of a ``column`` from `as_column`. None for any other."""
    if isinstance(column, np.ndarray):
        return column[rows]
    held = _held.get(column.name)
    return None if held is None else held.rows(rows)


def own_array(catalog: Any, name: str) -> NDArray | None:
    """The array that an ``ArrayCatalog`` was made from, if that is still its column ``name``."""
    own = type(catalog) is ArrayCatalog and catalog.base is None and name not in catalog._overrides
    if own and name in catalog._dtype.names and type(catalog._source[name]) is np.ndarray:
        return catalog._source[name]
    return None


def column_source(catalog: Any, name: str | None) -> Any:
    """The object behind a ``catalog``'s column ``name``, which is another once that is replaced.

    Unlike a hash of the values, it changes on every rank or on none.
    """
    if name is None:
        return None
    return getattr(catalog, "_overrides", {}).get(name, getattr(catalog, "_source", catalog))


def is_unit_default(catalog: Any, name: str) -> bool:
    """Whether a ``catalog`` has left its column ``name`` at nbodykit's default of 1.

    Asking for the column would make dask write out all those ones.
    """
    while catalog.base is not None:
        catalog = catalog.base
    if name not in _UNIT_COLUMNS or name in catalog._overrides or name in catalog.hardcolumns:
        return False
    return getattr(type(catalog), name, None) is getattr(CatalogSource, name)


def unit_defaults(catalog: Any) -> list[str]:
    """The columns that a ``catalog`` has left at 1."""
    return [name for name in _UNIT_COLUMNS if is_unit_default(catalog, name)]


def sharing_arrays(catalog: Any) -> Any:
    """The same ``catalog``, in a form whose copies share its arrays."""
    if type(catalog) is not ArrayCatalog or catalog.base is not None:
        return catalog
    shared = copy.copy(catalog)
    shared._overrides = dict(catalog._overrides)
    for name in unit_defaults(catalog):
        shared[name] = as_column(np.broadcast_to(_UNIT_COLUMNS[name], catalog.size))
    for name in catalog._dtype.names:
        array = own_array(catalog, name)
        if array is not None:
            shared[name] = as_column(array)
    return shared
