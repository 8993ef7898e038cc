"""Reading catalogue columns once, in bounded chunks, as checked float64 arrays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import dask.array
import numpy as np
from dask.base import tokenize
from mpi4py import MPI
from nbodykit.source.catalog import ArrayCatalog
from numpy.typing import NDArray

from ..grids.collective import together
from .file_catalogs import is_scrambled, opened_files

CHUNK = 1_000_000  # objects per rank at a time; a multiple of nbodykit's own chunks
T = TypeVar("T")


@dataclass(frozen=True)
class Column:
    """A column that is needed, and the values it may hold."""

    name: str
    argument: str  # the option through which a user names another
    low: float = -np.inf
    high: float = np.inf
    shape: tuple[int, ...] = ()


def check_values(values: NDArray, column: Column, label: str, remedy: str) -> None:
    """Refuse NaN, infinity and values out of the column's range."""
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    if values.size and not (np.isfinite(low) and np.isfinite(high) and column.low <= low and high <= column.high):
        bad = values[~(np.isfinite(values) & (values >= column.low) & (values <= column.high))][0]
        allowed = f"between {column.low:g} and {column.high:g}" if np.isfinite(bad) else "finite"
        raise ValueError(f"column {column.name!r} of {label} holds {bad:g}, but its values must be {allowed}. {remedy}")


def _column(catalog: Any, name: str) -> Any:
    """A lazy column, or an ``ArrayCatalog``'s own array, which dask would copy whole on each access."""
    plain = type(catalog) is ArrayCatalog and catalog.base is None and name not in catalog._overrides
    if plain and name in catalog._dtype.names and type(catalog._source[name]) is np.ndarray:
        return catalog._source[name]
    return catalog[name]


class Reader:
    """Some columns of one catalogue. Every method is collective, and so is every error."""

    def __init__(self, catalog: Any, label: str, columns: list[Column], selection: str | None = None) -> None:
        self.comm, self.label, self.columns, self.selection = catalog.comm, label, columns, selection
        self.size, self.csize = catalog.size, catalog.csize
        self._arrays = {}
        with together(self.comm):
            for column in columns + ([Column(selection, "selection")] if selection else []):
                self._arrays[column.name] = self._lazy(catalog, column)

    def _lazy(self, catalog: Any, column: Column) -> Any:
        where = f"column {column.name!r} of {self.label}"
        if column.name not in catalog:
            raise ValueError(
                f"{self.label} has no column {column.name!r}. Add it, or name one of {sorted(catalog.columns)} "
                f"with {column.argument}="
            )
        array = _column(catalog, column.name)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{where} holds {array.dtype}, not real numbers. Convert it, or change {column.argument}=")
        if array.shape[1:] != column.shape and (column.shape or array.shape[1:] != (1,)):
            raise ValueError(
                f"{where} has shape {array.shape[1:]} for each object, where {column.shape or 'one number'} is needed. "
                f"Pick what you mean, as in cat[{column.name!r}][:, 0], or change {column.argument}="
            )
        if isinstance(array, np.ndarray):
            return array
        if is_scrambled(array):
            raise ValueError(
                f"{where} comes from a big-endian file, such as FITS, whose values nbodykit scrambles with this numpy. "
                "Take FITSCatalog, HDFCatalog, BinaryCatalog or BigFileCatalog from beyondyamamoto.lab"
            )
        if array.is_default and column.name in ("Weight", "Value", "Selection"):
            return None  # nbodykit's defaults are all 1, and need no evaluating
        return dask.array.Array(array.dask, array.name, array.chunks, dtype=array.dtype)

    def tokens(self) -> tuple[Any, ...]:
        """Marks that change whenever this rank's columns do.

        dask derives its own from the data and the operations, but for a file only from its name and size.
        """
        return (self.size, *((tokenize(array), opened_files(array)) for array in self._arrays.values()))

    def chunks(self, convert: Callable[..., T]) -> Iterator[T]:
        """``convert(*columns)`` for the selected objects of each chunk. Every rank gets as many chunks."""
        for start in range(0, self.comm.allreduce(self.size, MPI.MAX), CHUNK):
            with together(self.comm):
                chunk = convert(*self._read(min(start, self.size), min(start + CHUNK, self.size)))
            yield chunk

    def _read(self, start: int, stop: int) -> list[NDArray]:
        lazy = {name: array[start:stop] for name, array in self._arrays.items() if array is not None}
        (values,) = dask.compute(lazy, scheduler="synchronous")
        count, keep = stop - start, None
        if self.selection is not None and self.selection in values:
            keep = self._checked(Column(self.selection, "selection"), values[self.selection], count) != 0
            keep, count = (None, count) if keep.all() else (keep, int(keep.sum()))
        return [
            self._checked(column, values[column.name] if keep is None else values[column.name][keep], count)
            if column.name in values
            else np.ones(count)
            for column in self.columns
        ]

    def _checked(self, column: Column, raw: Any, count: int) -> NDArray:
        values = np.require(np.ma.filled(raw.astype(float, copy=False), np.nan), requirements=["C", "W"])
        values = values.reshape(count, *column.shape)
        check_values(values, column, self.label, "Correct the column, or remove those objects with cat = cat[good]")
        return values
