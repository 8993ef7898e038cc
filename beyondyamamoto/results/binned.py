"""Named columns on a grid of bins."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray

from .storage import State


def structured(columns: dict[str, NDArray]) -> NDArray:
    """``columns`` of one shape as the fields of one array."""
    shape = next(iter(columns.values())).shape
    data = np.empty(shape, [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        data[name] = values
    return data


class BinnedTable:
    """What nbodykit's ``BinnedStatistic`` holds, under the same names. ``table[name]`` is a column.

    Parameters
    ----------
    dims : sequence of str
        The name of each axis.
    edges : sequence of ndarray
        The bin edges along each.
    data : ndarray
        A structured array with one entry for each bin.
    coords : sequence of ndarray, optional
        Where each bin is plotted. By default, at its middle.
    attrs : dict, optional
        Anything else.
    """

    def __init__(
        self,
        dims: Sequence[str],
        edges: Sequence[NDArray],
        data: NDArray,
        coords: Sequence[NDArray] | None = None,
        attrs: dict[str, Any] | None = None,
    ) -> None:
        if coords is None:
            coords = [(axis[1:] + axis[:-1]) / 2 for axis in edges]
        self.dims = list(dims)
        self.edges = dict(zip(dims, edges))
        self.coords = dict(zip(dims, coords))
        self.data = data
        self.attrs = attrs or {}

    @classmethod
    def of(cls, table: Any) -> BinnedTable:
        """The contents of a ``table`` of this class or of nbodykit's."""
        edges, coords = ([axis[dim] for dim in table.dims] for axis in (table.edges, table.coords))
        return cls(table.dims, edges, table.data, coords)

    @property
    def variables(self) -> list[str]:
        """The names of the columns."""
        return list(self.data.dtype.names or ())

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def __getitem__(self, name: str) -> NDArray:
        if name not in self:
            raise KeyError(f"there is no column {name!r}; there are {self.variables}")
        return self.data[name]

    def __repr__(self) -> str:
        return f"<BinnedTable over {dict(zip(self.dims, self.data.shape))}: {self.variables}>"

    def state(self) -> State:
        """The table as ``BinnedStatistic`` saves it, which is also this class's arguments."""
        return {
            "dims": self.dims,
            "edges": list(self.edges.values()),
            "coords": list(self.coords.values()),
            "data": self.data,
            "attrs": self.attrs,
        }

    def by_order(self, columns: dict[str, NDArray]) -> BinnedTable:
        """A table over this one's bins and the order, of ``columns`` of shape (terms, bins)."""
        (x,) = self.dims
        terms = len(next(iter(columns.values())))
        data = structured({x: np.tile(self[x], (terms, 1)), **columns}).T
        edges = [self.edges[x], np.arange(terms + 1) - 0.5]
        return BinnedTable([x, "order"], edges, data, [self.coords[x], np.arange(terms)])
