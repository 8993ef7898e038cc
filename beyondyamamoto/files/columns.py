"""Reading the columns of an nbodykit catalogue once, in bounded chunks, as checked float64."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Callable, Iterator, TypeVar

import dask.array
import numpy as np
from dask.base import tokenize
from mpi4py import MPI
from numpy.typing import NDArray

from ..maths.points import CHUNK
from ..messages import option
from ..parallel.collective import shared_errors
from ..parallel.machine import thread_map
from .in_memory import held_rows, is_unit_default, origin_of, own_array
from .nbodykit_files import is_scrambled, opened_files

# A spline may leave n(z) just below 0. A value this far below, in (h/Mpc)^3, is a placeholder.
LEAST_NBAR = -1e-3

T = TypeVar("T")


@dataclass(frozen=True)
class Column:
    """A column that is needed, and the values that it may hold.

    Parameters
    ----------
    name : str
        Its name in the catalogue.
    argument : str
        The option through which a user names another.
    low, high : float, optional
        The range of its values.
    shape : tuple of int, default ()
        The shape of one object's entry.
    checked : bool, default True
        If false, it may hold any number, NaN too.
    """

    name: str
    argument: str
    low: float = -np.inf
    high: float = np.inf
    shape: tuple[int, ...] = ()
    checked: bool = True

    def check(self, values: NDArray, label: str, remedy: str) -> None:
        """Refuse NaN, infinity and values out of range.

        Parameters
        ----------
        values : ndarray
            Some of the column's values.
        label, remedy : str
            For the message: the catalogue's name, and what to do.
        """
        if not values.size or not self.checked:
            return
        low = values.min()
        high = values.max()
        if np.isfinite(low) and np.isfinite(high) and self.low <= low and high <= self.high:
            return
        bad = values[~(np.isfinite(values) & (values >= self.low) & (values <= self.high))][0]
        allowed = f"between {self.low:g} and {self.high:g}" if np.isfinite(bad) else "finite"
        raise ValueError(
            f"column {self.name!r} of {label} holds {bad:g}, but its values must be {allowed}. "
            f"{remedy}"
        )


class ColumnReader:
    """Some columns of one catalogue. Every method is collective, and so is every error.

    Parameters
    ----------
    catalog : CatalogSource
        An nbodykit catalogue.
    label : str
        Its name in messages.
    columns : list of Column
        What to read.
    selection : str, optional
        The column that says which objects to use.
    """

    def __init__(
        self, catalog: Any, label: str, columns: list[Column], selection: str | None = None
    ) -> None:
        self.catalog = catalog
        self.comm = catalog.comm
        self.size = catalog.size
        self.csize = catalog.csize
        self.label = label
        self.columns = columns
        self.selection = selection
        self._ones = np.ones(0)  # for the columns that are 1 throughout. Nothing writes to it
        needed = [*columns, Column(selection, "selection")] if selection else columns
        with shared_errors(self.comm):
            self._arrays = {column.name: self._array(catalog, column) for column in needed}

    def _array(self, catalog: Any, column: Column) -> Any:
        """The column, not yet evaluated, or None if it is 1 throughout."""
        where = f"column {column.name!r} of {self.label}"
        self._require(column.name, column.argument)
        if is_unit_default(catalog, column.name) and not column.shape:
            return None
        array: Any = own_array(catalog, column.name)  # which dask would copy on each access
        if array is None:
            array = catalog[column.name]
        if array.dtype.kind not in "biuf":
            raise ValueError(
                f"{where} holds {array.dtype}, not real numbers. "
                f"Convert it, or change {option(column.argument)}"
            )
        allowed_shapes = [column.shape] if column.shape else [(), (1,)]
        if array.shape[1:] not in allowed_shapes:
            raise ValueError(
                f"{where} has shape {array.shape[1:]} for each object, where "
                f"{column.shape or 'one number'} is needed. Pick what you mean, as in "
                f"cat[{column.name!r}][:, 0], or change {option(column.argument)}"
            )
        if isinstance(array, np.ndarray):
            return array
        if is_scrambled(array):
            raise ValueError(
                f"{where} comes from a big-endian file, such as FITS, or from files whose types "
                "differ, so nbodykit scrambles its values. Take FITSCatalog, HDFCatalog, "
                "BinaryCatalog or BigFileCatalog from beyondyamamoto.lab"
            )
        return dask.array.Array(array.dask, array.name, array.chunks, dtype=array.dtype)

    def tokens(self) -> tuple[Any, ...]:
        """Marks that change whenever this rank's columns do.

        dask derives its own from the data and the operations, but for a file only from its
        name and size.
        """
        marks = [(tokenize(array), opened_files(array)) for array in self._arrays.values()]
        return (self.size, *marks)

    def origin(self) -> dict[str, Any]:
        """What is known of how the columns were made from a file's."""
        return {k: v for array in self._arrays.values() for k, v in origin_of(array).items()}

    def chunks(self, convert: Callable[..., T]) -> Iterator[T]:
        """``convert(*columns)`` for each chunk's selected objects. Every rank gets as many."""
        for start in range(0, self.comm.allreduce(self.size, MPI.MAX), CHUNK):
            with shared_errors(self.comm):
                chunk = convert(*self._read(min(start, self.size), min(start + CHUNK, self.size)))
            yield chunk

    def labels(self, name: str, argument: str, most: int) -> tuple[tuple[str, ...], NDArray]:
        """The distinct values of a column of names or numbers, and which each selected object has.

        Parameters
        ----------
        name : str
            The column.
        argument : str
            The option through which a user names another.
        most : int
            The number of distinct values that is allowed.
        """
        values = self.as_stored(name, argument)
        with shared_errors(self.comm):
            if values.shape[1:] not in [(), (1,)]:
                raise ValueError(
                    f"{self.label} has no column {name!r} with one label for each object. Pick "
                    f"one, or change {option(argument)}"
                )
            values = np.ravel(values)
            if values.dtype.kind == "f":
                Column(name, argument).check(values, self.label, "Give every object a label")
            distinct, numbers = np.unique(values, return_inverse=True)
        texts = [label_text(value) for value in distinct[: most + 1]]
        names = sorted(set().union(*self.comm.allgather(texts)))
        if len(names) > most:
            raise ValueError(
                f"column {name!r} of {self.label} has more than {most} different values, which is "
                f"the most that {option(argument)} can take"
            )
        places = np.array([names.index(text) for text in texts], np.min_scalar_type(-most))
        return tuple(names), places[numbers]

    def as_stored(self, name: str, argument: str) -> NDArray:
        """The column ``name`` in its own type, for this rank's selected objects.

        ``argument`` is the option through which a user names another.
        """
        with shared_errors(self.comm):
            self._require(name, argument)
            values = np.asarray(self.catalog[name].compute())
            if self.selection is not None:
                values = values[np.ravel(self.catalog[self.selection].compute()) != 0]
        return values

    def _require(self, name: str, argument: str) -> None:
        if name not in self.catalog:
            raise ValueError(
                f"{self.label} has no column {name!r}. Add it, or name one of "
                f"{sorted(self.catalog.columns)} with {option(argument)}"
            )

    def first_rows(self, count: int) -> list[NDArray]:
        """Each column for the selected among the first ``count`` objects of every rank."""
        with shared_errors(self.comm):
            mine = self._read(0, min(count, self.size))
        return [np.concatenate(parts) for parts in zip(*self.comm.allgather(mine))]

    def _read(self, start: int, stop: int) -> list[NDArray]:
        rows = slice(start, stop)
        arrays = {name: array for name, array in self._arrays.items() if array is not None}
        values: dict[str, Any] = {name: held_rows(array, rows) for name, array in arrays.items()}
        lazy = {name: arrays[name][rows] for name in arrays if values[name] is None}
        if lazy:
            values.update(*dask.compute(lazy, scheduler="synchronous"))
        count = stop - start
        if self.selection is not None and self.selection in values:
            selection = Column(self.selection, "selection")
            keep = self._checked(selection, values[self.selection], count) != 0
            if not keep.all():
                values = {name: column[keep] for name, column in values.items()}
                count = int(keep.sum())
        if len(self._ones) < count and any(column.name not in values for column in self.columns):
            self._ones = np.ones(count)

        def checked(column: Column) -> NDArray:
            if column.name not in values:
                return self._ones[:count]
            return self._checked(column, values[column.name], count)

        return thread_map(checked, self.columns)

    def _checked(self, column: Column, raw: Any, count: int) -> NDArray:
        values = np.ma.filled(raw.astype(float, copy=False), np.nan)
        values = np.require(values, requirements=["C", "W"]).reshape(count, *column.shape)
        remedy = "Correct the column, or remove those objects with cat = cat[good]"
        column.check(values, self.label, remedy)
        return values


def label_text(value: Any) -> str:
    """A ``value`` that labels some objects, as text with no padding."""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
