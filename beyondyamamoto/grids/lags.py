"""The lags of a lattice, grouped into shells of equal separation."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .collective import Comm, slab_edges, sum_over_ranks
from .lattice import Lattice
from .transform import fast_size

# With unequal cells, shells are exact out to this many cells, and this many to a cell beyond.
_EXACT_CELLS = 12
_SHELLS_PER_CELL = 256
# Allowances for rounding: in a length, in a count of cells, and in a share of a lag.
_SAME_LENGTH = 1e-13
_SAME_REACH = 1e-12
_WHOLE_CELL = 1e-9
_NO_SHARE = 1e-6


class Padding(NamedTuple):
    """The number of lags from 0 up along each axis, and a mesh on which none of them wraps."""

    lags: tuple[int, ...]
    shape: tuple[int, ...]


def padding(lattice: Lattice, reach: float) -> Padding:
    """The padding that ``lattice`` needs for lags up to ``reach`` Mpc/h long."""
    lags = tuple(
        int(min(count, reach / cell + 1 + _WHOLE_CELL))
        for count, cell in zip(lattice.shape, lattice.cell)
    )
    shape = tuple(fast_size(count + lag - 1) for count, lag in zip(lattice.shape, lags))
    return Padding(lags, shape)


class LagShells:
    """Lags grouped by length. A shell holds every change of sign of a lag's components.

    With cubic cells a shell is exact. With others, a long lag is shared between the two
    nearest of many close shells, which interpolates any function of the separation.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks, which share the lags in slabs along x.
    lattice : Lattice
        The nodes.
    reach : float
        The longest lag in Mpc/h. It may be infinite.

    Attributes
    ----------
    separations : ndarray, (shells,)
        The separation of each shell in Mpc/h.
    slack : float
        How far a lag's length may be from its shell's.
    """

    def __init__(self, comm: Comm, lattice: Lattice, reach: float) -> None:
        self.comm = comm
        self.lattice = lattice
        self.reach = reach
        self.padding = padding(lattice, reach)
        self.slab_edges = slab_edges(self.padding.lags[0], comm.size)

        x, y, z = (np.arange(count) * cell for count, cell in zip(self.padding.lags, lattice.cell))
        diagonal = float(np.sqrt(x[-1] ** 2 + y[-1] ** 2 + z[-1] ** 2))
        longest = min(reach, diagonal) * (1 + _SAME_REACH)
        cell = min(lattice.cell)
        cubic = max(lattice.cell) - cell < _SAME_LENGTH * cell
        if cubic and longest < 2 * _SHELLS_PER_CELL * cell:  # beyond, exact shells are closer
            self.separations = cell * np.sqrt(np.arange((longest / cell) ** 2 + 2))
            self.slack = 0.0
        else:
            near = _lengths(x[:_EXACT_CELLS], y[:_EXACT_CELLS], z[:_EXACT_CELLS])
            near = np.unique(near[near < (_EXACT_CELLS - _NO_SHARE) * cell])
            step = 1 / _SHELLS_PER_CELL
            far = cell * np.arange(_EXACT_CELLS, max(longest / cell, _EXACT_CELLS) + 2 * step, step)
            self.separations = np.append(near, far)
            self.slack = cell * step

        start, stop = self.slab_edges[comm.rank : comm.rank + 2]
        self._matrix = self._sharing_matrix(x[start:stop], y, z, longest)

    def _sharing_matrix(
        self, x: NDArray, y: NDArray, z: NDArray, longest: float
    ) -> scipy.sparse.csc_matrix:
        """The share of each lag, with its changes of sign, in each shell: (shells, lags)."""
        length = _lengths(x, y, z).ravel()
        x_signs, y_signs, z_signs = (np.where(axis > 0, 2.0, 1.0) for axis in (x, y, z))
        copies = (x_signs[:, None, None] * y_signs[:, None] * z_signs).ravel() * (length <= longest)
        below = np.searchsorted(self.separations, length * (1 + _SAME_LENGTH), side="right") - 1
        below = np.minimum(below, len(self.separations) - 2)
        share = (length - self.separations[below]) / np.diff(self.separations)[below]
        share[share < _NO_SHARE] = 0

        entries = np.column_stack([copies * (1 - share), copies * share]).ravel()
        shells = np.column_stack([below, below + 1]).ravel()
        starts = np.arange(0, len(entries) + 1, 2)
        shape = (len(self.separations), len(length))
        matrix = scipy.sparse.csc_matrix((entries, shells, starts), shape)
        matrix.eliminate_zeros()
        return matrix

    def add_up(self, values: NDArray) -> NDArray:
        """This rank's part of the sum on each shell, given ``values`` on its slab of lags."""
        return self._matrix @ values.ravel()

    @cached_property
    def counts(self) -> NDArray:
        """The number of lags on each shell, of those that fit in the lattice. Collective."""
        return sum_over_ranks(self.comm, self.add_up(np.ones(self._matrix.shape[1])))


def _lengths(x: NDArray, y: NDArray, z: NDArray) -> NDArray:
    return np.sqrt(x[:, None, None] ** 2 + y[:, None] ** 2 + z**2)


def unbounded_shells(cell: float, reach: float) -> tuple[NDArray, NDArray]:
    """The shells of a cubic lattice with no boundary.

    Parameters
    ----------
    cell, reach : float
        The side of a cell and the longest lag, in Mpc/h.

    Returns
    -------
    separations, counts : ndarray, (shells,)
        The length of each shell's lags, and their number.
    """
    shells = int((reach / cell) ** 2) + 1
    counts = np.zeros(shells)
    counts[0] = 1
    for _axis in range(3):
        before = counts.copy()
        for step in range(1, int(np.sqrt(shells - 1)) + 1):
            counts[step**2 :] += 2 * before[: shells - step**2]
    return cell * np.sqrt(np.arange(shells)), counts
