"""The nodes of a mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..parallel.collective import Comm, slab_edges


@dataclass(frozen=True)
class Lattice:
    """Nodes at ``anchor + (first + i) * cell``, for i below ``shape``. The observer is at 0.

    Parameters
    ----------
    shape : tuple of int
        The number of nodes along x, y and z.
    cell : tuple of float
        Their spacing in Mpc/h.
    anchor : tuple of float, default (0, 0, 0)
        The position of any one node of the unbounded lattice, in Mpc/h.
    first : tuple of int, default (0, 0, 0)
        The number of cells from the anchor to the lowest node.
    """

    shape: tuple[int, ...]
    cell: tuple[float, ...]
    anchor: tuple[float, ...] = (0.0, 0.0, 0.0)
    first: tuple[int, ...] = (0, 0, 0)

    @classmethod
    def of_box(cls, Nmesh: ArrayLike, BoxSize: ArrayLike) -> Lattice:
        """A lattice of ``Nmesh`` nodes in a box of sides ``BoxSize``, placed nowhere special."""
        shape = np.broadcast_to(Nmesh, 3).astype(int)
        cell = np.broadcast_to(BoxSize, 3) / shape
        return cls(tuple(shape.tolist()), tuple(cell.tolist()))

    def axis(self, dim: int) -> NDArray:
        """The nodes' coordinates along axis ``dim``, in Mpc/h."""
        return self.anchor[dim] + (self.first[dim] + np.arange(self.shape[dim])) * self.cell[dim]

    def around(self, low: NDArray, high: NDArray, margin: int) -> Lattice:
        """Another block of the same nodes.

        Parameters
        ----------
        low, high : ndarray, (3,)
            The corners to cover, in Mpc/h.
        margin : int
            The cells to spare on each side.
        """
        first = np.floor((low - self.anchor) / self.cell).astype(int) - margin
        last = np.ceil((high - self.anchor) / self.cell).astype(int) + margin
        return replace(self, shape=tuple((last - first + 1).tolist()), first=tuple(first.tolist()))

    def slab(self, comm: Comm) -> NDArray:
        """The indices of the planes along x that this rank of ``comm`` holds."""
        start, stop = slab_edges(self.shape[0], comm.size)[comm.rank : comm.rank + 2]
        return np.arange(start, stop)
