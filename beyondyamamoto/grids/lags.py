"""The lags of a lattice, grouped into shells of equal separation."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..maths.jit import compiled
from ..options.checks import ROUNDING, SINGLE_ROUNDING
from .collective import Comm, slab_edges, sum_over_ranks
from .lattice import Lattice
from .transform import fast_size

# With unequal cells, shells are exact out to this many cells, and this many to a cell beyond.
_EXACT_CELLS = 12
_SHELLS_PER_CELL = 256
# Allowances for rounding, in the length of a lag.
_SAME_LENGTH = 1e-13
_SAME_REACH = 1e-12
_TOO_LONG = 2**32 - 1  # in place of a shell


class Padding(NamedTuple):
    """The number of lags from 0 up along each axis, and a mesh on which none of them wraps."""

    lags: tuple[int, ...]
    shape: tuple[int, ...]


def padding(lattice: Lattice, reach: float) -> Padding:
    """The padding that ``lattice`` needs for lags up to ``reach`` Mpc/h long."""
    lags = tuple(
        int(min(count, reach / cell + 1 + ROUNDING))
        for count, cell in zip(lattice.shape, lattice.cell)
    )
    shape = tuple(fast_size(count + lag - 1) for count, lag in zip(lattice.shape, lags))
    return Padding(lags, shape)


def most_shells(lattice: Lattice, reach: float) -> float:
    """About how many shells the lags of a ``lattice`` have, up to ``reach`` Mpc/h."""
    diagonal = float(np.linalg.norm(np.multiply(lattice.shape, lattice.cell)))
    return _SHELLS_PER_CELL * min(reach, diagonal) / min(lattice.cell)


class LagShells:
    """Lags grouped by length. A shell holds every change of sign of a lag's components.

    With cubic cells a shell is exact. With others, a long lag is shared between the two
    nearest of many close shells, which interpolates any function of the separation.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks of one replica, which share the lags in slabs along x.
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
            near = np.unique(near[near < (_EXACT_CELLS - SINGLE_ROUNDING) * cell])
            step = 1 / _SHELLS_PER_CELL
            far = cell * np.arange(_EXACT_CELLS, max(longest / cell, _EXACT_CELLS) + 2 * step, step)
            self.separations = np.append(near, far)
            self.slack = cell * step

        self._axes = (x, y, z)
        self._longest = longest
        # A lag's shell follows from its length, except among the uneven first ones.
        self._rule = (cell, len(near) if self.slack else 0)

    @property
    def own_planes(self) -> range:
        """The lags along x that this rank holds."""
        return range(*self.slab_edges[self.comm.rank : self.comm.rank + 2])

    @cached_property
    def _places(self) -> tuple[NDArray, NDArray]:
        """For each of this rank's lags, its shell and its share in the next one."""
        x, y, z = self._axes
        shape = (len(self.own_planes), len(y), len(z))
        below = np.empty(shape, np.uint32)
        share = np.zeros(shape if self.slack else (shape[0], 0, 0))
        own_x = x[self.own_planes.start : self.own_planes.stop]
        _place_lags(own_x, y, z, self.separations, self._longest, *self._rule, below, share)
        return below, share

    def add_plane(self, x_lag: int, values: NDArray, sums: NDArray) -> None:
        """Add the ``values`` (y lags, z lags) of one ``x_lag`` to the ``sums`` on each shell."""
        below, share = (each[x_lag - self.own_planes.start] for each in self._places)
        _add_plane(values, 2.0 if x_lag else 1.0, below, share, sums)

    @cached_property
    def counts(self) -> NDArray:
        """The number of lags on each shell, of those that fit in the lattice. Collective."""
        counts = np.zeros(len(self.separations))
        ones = np.ones(self.padding.lags[1:])
        for x_lag in self.own_planes:
            self.add_plane(x_lag, ones, counts)
        return sum_over_ranks(self.comm, counts)


@compiled
def _place_lags(
    x: NDArray,
    y: NDArray,
    z: NDArray,
    separations: NDArray,
    longest: float,
    cell: float,
    near_shells: int,
    below: NDArray,
    share: NDArray,
) -> None:
    for i, j, k in np.ndindex(below.shape):
        square = x[i] * x[i] + y[j] * y[j] + z[k] * z[k]
        if square > longest * longest:
            below[i, j, k] = _TOO_LONG
        elif not near_shells:
            below[i, j, k] = int(square / (cell * cell) + 1 / 2)
        else:
            length = np.sqrt(square)
            steps = (length / cell - _EXACT_CELLS) * _SHELLS_PER_CELL
            shell = near_shells + int(steps)
            if steps < 0:
                shell = np.searchsorted(separations, length * (1 + _SAME_LENGTH), side="right") - 1
            above = (length - separations[shell]) / (separations[shell + 1] - separations[shell])
            below[i, j, k] = shell
            share[i, j, k] = above if above >= SINGLE_ROUNDING else 0.0


@compiled
def _add_plane(
    values: NDArray, signs: float, below: NDArray, share: NDArray, sums: NDArray
) -> None:
    """Each lag counts once for each change of its components' signs."""
    for j in range(below.shape[0]):
        row_signs = 2 * signs if j else signs
        for k in range(below.shape[1]):
            shell = below[j, k]
            if shell == _TOO_LONG:
                break
            value = values[j, k] * (2 * row_signs if k else row_signs)
            if share.size:
                above = value * share[j, k]
                sums[shell + np.uint32(1)] += above
                value -= above
            sums[shell] += value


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
