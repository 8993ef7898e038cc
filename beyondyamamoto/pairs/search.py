"""Finding the pairs of objects within some range of separation. This is the package's one search.

Objects are any named tuple of columns that starts with ``position`` and ``weight``. Further
columns, such as labels, travel with them, and each pair tells which two rows it is made of. For a
search on the sky, the positions are unit vectors, and the column ``distance`` gives r.
"""

from __future__ import annotations

from typing import Any, Iterator, NamedTuple, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..checks import ROUNDING, SINGLE_ROUNDING
from ..maths.jit import compiled
from ..maths.points import TABLE_POINTS, bounds, counting_order, lengths
from ..parallel.collective import Comm, send_to, sum_over_ranks

_BATCH = 8192  # pairs handed over at a time, few enough to stay in cache
_CELL_SHAPE = np.array([0.7, 0.7, 0.12])  # over the reach, unless the cells would be nearly empty
_LEAST_IN_COLUMN = 4  # objects, on average


class Pairs(NamedTuple):
    """Some pairs.

    Attributes
    ----------
    row1, row2 : ndarray of int
        The place of each end among its objects.
    r1, r2, separation : ndarray
        The sides of each pair's triangle with the observer, in Mpc/h.
    weight : ndarray
        The product of the two weights.
    """

    row1: NDArray
    row2: NDArray
    r1: NDArray
    r2: NDArray
    separation: NDArray
    weight: NDArray

    @property
    def sides(self) -> tuple[NDArray, NDArray, NDArray]:
        """r1, r2 and the separation."""
        return self.r1, self.r2, self.separation

    def select(self, which: NDArray | slice) -> Pairs:
        """Those of the pairs that ``which`` picks."""
        return Pairs(*(np.ascontiguousarray(column[which]) for column in self))

    def swapped(self) -> Pairs:
        """The same pairs of one catalogue, the other way round."""
        return Pairs(self.row2, self.row1, self.r2, self.r1, self.separation, self.weight)


class Ends(NamedTuple):
    """Some pairs: their ends (n, 3), and the sides of their triangles with the observer."""

    first: NDArray
    second: NDArray
    r1: NDArray
    r2: NDArray
    separation: NDArray

    @classmethod
    def between(cls, first: NDArray, second: NDArray) -> Ends:
        """The pairs of each row of ``first`` with that of ``second``. None has a length of 0."""
        r1, r2, separation = map(lengths, (first, second, second - first))
        return cls(first, second, r1, r2, np.maximum(separation, SINGLE_ROUNDING * r1))

    def swapped(self) -> Ends:
        """The same pairs the other way round."""
        return Ends(self.second, self.first, self.r2, self.r1, self.separation)

    def select(self, rows: NDArray) -> Ends:
        """Those in some ``rows``. Positions that were left out stay so."""
        return Ends(*(column.take(rows, 0) if len(column) else column for column in self))

    @property
    def sides(self) -> tuple[NDArray, NDArray, NDArray]:
        """r1, r2 and the separation."""
        return self.r1, self.r2, self.separation


class _Sorted(NamedTuple):
    """Objects sorted by their group, and then by their cell of the grid."""

    x: NDArray
    y: NDArray
    z: NDArray
    weight: NDArray
    r: NDArray
    row: NDArray
    group: NDArray


class _Grid(NamedTuple):
    """Flat cells, which stand in square columns along z: a corner, their sides and their shape."""

    corner: NDArray
    cell: NDArray
    shape: NDArray

    @classmethod
    def around(cls, objects: Any, reach: float, groups: int) -> _Grid:
        """For some ``objects`` in so many ``groups``, and pairs within a ``reach``."""
        corner, top = bounds(np.ascontiguousarray(objects.position, float))
        extent, in_group = top - corner, len(objects.weight) / groups
        columns = in_group / _LEAST_IN_COLUMN
        cell = reach * _CELL_SHAPE
        cell[:2] = max(cell[0], np.sqrt(extent[:2].prod() / columns), extent[:2].max() / columns)
        # There are at most about two cells to an object. On the sky, x and y tell z.
        layers = (
            1 if hasattr(objects, "distance") else 2 * in_group / np.prod(extent[:2] / cell[:2] + 1)
        )
        cell[2] = max(cell[2], extent[2] * (1 + ROUNDING) / layers)
        return cls(corner, cell, (extent / cell).astype(int) + 1)


class PairSearch:
    """The pairs among the objects that this process holds. Nothing here communicates.

    Parameters
    ----------
    first, second : named tuple
        The objects at each end. If they are one, each pair comes once, in a pseudo-random order.
    low, high : float
        Separations lie above the first and below the second, in Mpc/h. With ``low`` below 0,
        distinct objects at one position make a pair too.
    groups : int, default 1
        The objects are cut into this many equal runs, and only pairs within a run are found.
    own : int, optional
        For one catalogue, only pairs with an end among so many first rows are found.

    Attributes
    ----------
    parts : range
        The pieces of the search, which threads or ranks can share.
    """

    def __init__(
        self,
        first: Any,
        second: Any,
        low: float,
        high: float,
        groups: int = 1,
        own: int | None = None,
    ) -> None:
        self.first = first
        self.second = second
        self.parts = range(0)
        own = len(first.weight) if own is None else own
        self._limits = (float(low * abs(low)), float(high), second is first, own)
        if not len(first.weight) or not len(second.weight):
            return
        self._grid = _Grid.around(second, high, groups)
        self._neighbours, self._starts = _sorted(second, self._grid, groups, high)
        self._centres = self._neighbours
        if second is not first:
            self._centres, _ = _sorted(first, self._grid, groups, high)
        self._space = _BATCH + len(second.weight) // groups + 2
        last_centre = np.flatnonzero(self._centres.row < own).max(initial=-1)
        self.parts = range(0, last_centre + 1, _BATCH // 4)

    def batches(self, parts: Sequence[int]) -> Iterator[Pairs]:
        """The pairs of some of the ``parts``, in batches that the next one overwrites."""
        if not parts:
            return
        out = Pairs(*np.empty((2, self._space), int), *np.empty((4, self._space)))
        others = (self._neighbours, self._starts, self._grid, *self._limits, out)
        for start in parts:
            stop = min(start + self.parts.step, self.parts.stop)
            while start < stop:
                start, count = _search(self._centres, start, stop, *others)
                if count:
                    yield Pairs(*(column[:count] for column in out))

    def labelled(self, parts: Sequence[int]) -> Iterator[tuple[Pairs, NDArray, NDArray]]:
        """The same, each with the labels of the objects that ``row1`` and ``row2`` number."""
        return ((pairs, self.first.labels, self.second.labels) for pairs in self.batches(parts))


def distributed_search(comm: Comm, first: Any, second: Any, reach: float) -> PairSearch:
    """This rank's share of the close pairs of catalogues that are spread over ranks. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    first, second : named tuple
        This rank's objects at each end. If they are one, each pair comes once.
    reach : float
        Separations are above 0 and below this, in Mpc/h.
    """
    if comm.size == 1:
        return PairSearch(first, second, 0, reach)
    # The first objects are cut into equally full slabs along x, and each slab is sent those of
    # the second that are within reach of it.
    x = first.position[:, 0]
    low = comm.allreduce(x.min(initial=np.inf), MPI.MIN)
    high = comm.allreduce(x.max(initial=-np.inf), MPI.MAX)
    counts, edges = np.histogram(x, TABLE_POINTS + 16 * comm.size, (low, high + reach))
    total = np.cumsum(sum_over_ranks(comm, counts))
    cuts = edges[1:][np.searchsorted(total, total[-1] * np.arange(1, comm.size) / comm.size)]
    owners = np.searchsorted(cuts, x, side="right")

    # Within one catalogue, a pair between two slabs belongs to the lower.
    lowest = np.searchsorted(cuts, second.position[:, 0] - reach, side="right")
    highest = np.searchsorted(cuts, second.position[:, 0] + reach, side="right")
    highest = owners - 1 if second is first else highest
    copies = np.repeat(np.arange(len(lowest)), highest - lowest + 1)
    ranks = lowest[copies] + np.arange(len(copies)) - np.searchsorted(copies, copies)
    slab = type(first)(*(send_to(comm, column, owners) for column in first))
    nearby = type(second)(*(send_to(comm, column[copies], ranks) for column in second))
    if second is not first:
        return PairSearch(slab, nearby, 0, reach)
    both = type(first)(*map(np.concatenate, zip(slab, nearby)))
    return PairSearch(both, both, 0, reach, own=len(slab.weight))


def groups_of(count: int, groups: int) -> NDArray:
    """The group of each of ``count`` objects, when they are cut into so many ``groups``."""
    return np.arange(count) * groups // count


def _sorted(objects: Any, grid: _Grid, groups: int, reach: float) -> tuple[_Sorted, NDArray]:
    """The objects in order, and the first of each cell, counted through the groups."""
    position = np.ascontiguousarray(objects.position, float)
    group = groups_of(len(position), groups)
    order, starts, (x, y, z) = _in_cells(position, group, groups, grid)
    if hasattr(objects, "distance"):
        r = objects.distance[order]
    else:  # none is on the observer
        r = np.maximum(np.sqrt(x**2 + y**2 + z**2), ROUNDING * reach)
    return _Sorted(x, y, z, objects.weight[order], r, order, group), starts


@compiled
def _in_cells(
    position: NDArray, group: NDArray, groups: int, grid: _Grid
) -> tuple[NDArray, NDArray, NDArray]:
    """The rows in order, the first of each cell, and their coordinates (3, n)."""
    cells = group.copy()
    for axis in range(3):
        corner, per_length, count = grid.corner[axis], 1 / grid.cell[axis], grid.shape[axis]
        for n in range(len(cells)):
            place = int((position[n, axis] - corner) * per_length)
            cells[n] = cells[n] * count + min(max(place, 0), count - 1)
    order, starts = counting_order(cells, groups * grid.shape[0] * grid.shape[1] * grid.shape[2])
    ordered = np.empty((3, len(cells)))
    for place, row in enumerate(order):
        for axis in range(3):
            ordered[axis, place] = position[row, axis]
    return order, starts, ordered


@compiled
def _search(
    centres: _Sorted,
    start: int,
    stop: int,
    neighbours: _Sorted,
    starts: NDArray,
    grid: _Grid,
    low_squared: float,
    high: float,
    auto: bool,
    own: int,
    out: Pairs,
) -> tuple[int, int]:
    """Write the pairs of the centres from ``start``, up to ``stop`` or until the batch is full.

    Returns the next centre, and the number of pairs.
    """
    (x0, y0, z0), (side, _, height), (nx, ny, nz) = grid
    xs, ys, zs, weights, distances, rows, _ = neighbours
    own_xs, own_ys, own_zs, own_weights, own_distances, own_rows, groups = centres
    row1, row2, r1, r2, separation, weight = out
    half_side = side * (1 / 2 + ROUNDING)
    n = np.uint64(0)
    while start < stop and n < _BATCH:
        x, y, z = own_xs[start], own_ys[start], own_zs[start]
        first_column = groups[start] * nx * ny
        before = n
        # One catalogue's pairs are found from their earlier end.
        behind = ROUNDING * side if auto else high
        earliest = start + 1 if auto else 0
        i_stop = min(int((x + high - x0) / side) + 1, nx)
        j_stop = min(int((y + high - y0) / side) + 1, ny)
        for i in range(max(int((x - behind - x0) / side), 0), i_stop):
            columns = first_column + i * ny
            j = max(int((y - high - y0) / side), 0)
            gap_x = max(abs(x - x0 - (i + 0.5) * side) - half_side, 0.0)
            while j < j_stop:
                column = np.uint64((columns + j) * nz)
                if nz == 1:  # neighbouring columns make one run
                    first, last, j = starts[column], starts[columns + j_stop], j_stop
                else:
                    gap_y = max(abs(y - y0 - (j + 0.5) * side) - half_side, 0.0)
                    depth = np.sqrt(max(high * high - gap_x * gap_x - gap_y * gap_y, 0.0))
                    below, above = (z - z0 - depth) / height, (z - z0 + depth) / height + 1
                    first = starts[column + np.uint64(min(max(below, 0.0), nz))]
                    last = starts[column + np.uint64(min(max(above, 0.0), nz))]
                    j += 1
                for k in range(np.uint64(max(first, earliest)), np.uint64(last)):
                    dx, dy, dz = xs[k] - x, ys[k] - y, zs[k] - z
                    square = dx * dx + dy * dy + dz * dz
                    # Every candidate is written, and kept by counting it: a branch is slower.
                    row2[n] = k
                    separation[n] = square
                    n += np.uint64((square > low_squared) & (square < high * high))
        own_row, own_weight = own_rows[start], own_weights[start]
        if own_row >= own:
            found, n = n, before
            for m in range(before, found):
                row2[n], separation[n] = row2[m], separation[m]
                n += np.uint64(rows[row2[m]] < own)
        for m in range(before, n):
            other = row2[m]
            # In one catalogue, the two ends swap if their rows differ in parity.
            step = (other - start) * (auto & (own_row ^ rows[np.uint64(other)]))
            one, two = np.uint64(start + step), np.uint64(other - step)
            row1[m], row2[m] = own_rows[one], rows[two]
            r1[m], r2[m] = own_distances[one], distances[two]
            weight[m] = own_weight * weights[np.uint64(other)]
        start += 1
    for m in range(n):
        separation[m] = np.sqrt(separation[m])
    return start, int(n)
