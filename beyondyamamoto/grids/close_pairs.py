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

from ..maths.jit import compiled
from ..options.checks import ROUNDING
from .collective import Comm, send_to, sum_over_ranks

_BATCH = 8192  # pairs handed over at a time, few enough to stay in cache
_LEAST_IN_COLUMN = 4  # objects, on average
_FEW = 24  # objects, which are sorted by insertion
_SLAB_STEPS = 64  # for each rank, in the histogram along x from which slabs are cut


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

    def select(self, which: NDArray | slice) -> Pairs:
        """Those of the pairs that ``which`` picks."""
        return Pairs(*(np.ascontiguousarray(column[which]) for column in self))

    def swapped(self) -> Pairs:
        """The same pairs of one catalogue, the other way round."""
        return Pairs(self.row2, self.row1, self.r2, self.r1, self.separation, self.weight)


class _Sorted(NamedTuple):
    """Objects sorted by their group, then by their column of the grid, and then by z."""

    x: NDArray
    y: NDArray
    z: NDArray
    weight: NDArray
    r: NDArray
    row: NDArray
    group: NDArray


class _Grid(NamedTuple):
    """A square grid of columns in x and y."""

    x0: float
    y0: float
    side: float
    nx: int
    ny: int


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
    each_once : bool, default False
        Whether ``first`` is among ``second``, and each pair is to come once all the same.
    own : int, optional
        For one catalogue, only pairs whose end with the lower x is among so many rows are found.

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
        each_once: bool = False,
        own: int | None = None,
    ) -> None:
        self.first = first
        self.second = second
        self.parts = range(0)
        own = len(first.weight) if own is None else own
        once = each_once or second is first
        self._limits = (float(low * abs(low)), float(high), once, second is first, own)
        if not len(first.weight) or not len(second.weight):
            return
        corner, extent = _bounds(second.position)
        # Columns are half the reach wide, unless they would then be nearly empty.
        columns = len(second.weight) / groups / _LEAST_IN_COLUMN
        side = float(max(high / 2, np.sqrt(extent.prod() / columns), extent.max() / columns))
        nx, ny = (extent / side).astype(int) + 1
        self._grid = _Grid(corner[0], corner[1], side, nx, ny)
        self._neighbours, self._starts = _sorted(second, self._grid, groups, high)
        self._centres = self._neighbours
        if second is not first:
            self._centres, _ = _sorted(first, self._grid, groups, high)
        self._space = _BATCH + len(second.weight) // groups + 2
        self.parts = range(0, len(first.weight), _BATCH // 4)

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
    counts, edges = np.histogram(x, _SLAB_STEPS * comm.size, (low, high + reach))
    total = np.cumsum(sum_over_ranks(comm, counts))
    cuts = edges[1:][np.searchsorted(total, total[-1] * np.arange(1, comm.size) / comm.size)]
    owners = np.searchsorted(cuts, x, side="right")

    lowest = np.searchsorted(cuts, second.position[:, 0] - reach, side="right")
    highest = np.searchsorted(cuts, second.position[:, 0] + reach, side="right")
    copies = np.repeat(np.arange(len(lowest)), highest - lowest + 1)
    ranks = lowest[copies] + np.arange(len(copies)) - np.searchsorted(copies, copies)
    slab = type(first)(*(send_to(comm, column, owners) for column in first))
    nearby = type(second)(*(send_to(comm, column[copies], ranks) for column in second))
    return PairSearch(slab, nearby, 0, reach, each_once=second is first)


def groups_of(count: int, groups: int) -> NDArray:
    """The group of each of ``count`` objects, when they are cut into so many ``groups``."""
    return np.arange(count) * groups // count


@compiled
def _bounds(position: NDArray) -> tuple[NDArray, NDArray]:
    """The least x and y, and their ranges."""
    x, y = position[:, 0], position[:, 1]
    corner = np.array([x.min(), y.min()])
    return corner, np.array([x.max(), y.max()]) - corner


def _sorted(objects: Any, grid: _Grid, groups: int, reach: float) -> tuple[_Sorted, NDArray]:
    """The objects in order, and the first of each column, counted through the groups."""
    position = np.ascontiguousarray(objects.position, float)
    group = groups_of(len(position), groups)
    order, starts, (x, y, z) = _in_columns(position, group, grid)
    if hasattr(objects, "distance"):
        r = objects.distance[order]
    else:  # none is on the observer
        r = np.maximum(np.sqrt(x**2 + y**2 + z**2), ROUNDING * reach)
    starts = np.pad(starts, (0, groups * grid.nx * grid.ny + 1 - len(starts)), mode="edge")
    return _Sorted(x, y, z, objects.weight[order], r, order, group), starts


@compiled
def _in_columns(position: NDArray, group: NDArray, grid: _Grid) -> tuple[NDArray, NDArray, NDArray]:
    """The rows in order, the first of each column, and their coordinates (3, n)."""
    x0, y0, side, nx, ny = grid
    count = len(position)
    columns = np.empty(count, np.int64)
    starts = np.zeros((group[-1] + 1) * nx * ny + 1, np.int64)
    for n in range(count):
        i = min(max(int((position[n, 0] - x0) / side), 0), nx - 1)
        j = min(max(int((position[n, 1] - y0) / side), 0), ny - 1)
        columns[n] = (group[n] * nx + i) * ny + j
        starts[columns[n] + 1] += 1
    starts = np.cumsum(starts)
    filled = starts.copy()
    order, ordered = np.empty(count, np.int64), np.empty((3, count))
    z = ordered[2]
    for n in range(count):
        column = columns[n]
        place = filled[column]
        filled[column] += 1
        if starts[column + 1] - starts[column] <= _FEW:
            while place > starts[column] and z[place - 1] > position[n, 2]:
                order[place], z[place] = order[place - 1], z[place - 1]
                place -= 1
        order[place], z[place] = n, position[n, 2]
    for first, last in zip(starts[:-1], starts[1:]):
        if last - first > _FEW:
            order[first:last] = order[first:last][np.argsort(z[first:last])]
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
    each_once: bool,
    shuffled: bool,
    own: int,
    out: Pairs,
) -> tuple[int, int]:
    """Write the pairs of the centres from ``start``, up to ``stop`` or until the batch is full.

    Returns the next centre, and the number of pairs.
    """
    x0, y0, side, nx, ny = grid
    xs, ys, zs, weights, distances, rows, _ = neighbours
    row1, row2, r1, r2, separation, weight = out
    half_side = side * (1 / 2 + ROUNDING)
    n = np.uint64(0)
    while start < stop and n < _BATCH:
        if centres.row[start] >= own:
            start += 1
            continue
        x, y, z = centres.x[start], centres.y[start], centres.z[start]
        first_column = centres.group[start] * nx * ny
        before = n
        behind = 0.0 if each_once else high
        i_stop = min(int((x + high - x0) / side) + 1, nx)
        j_stop = min(int((y + high - y0) / side) + 1, ny)
        for i in range(max(int((x - behind - x0) / side), 0), i_stop):
            for j in range(max(int((y - high - y0) / side), 0), j_stop):
                first = starts[first_column + i * ny + j]
                last = starts[first_column + i * ny + j + 1]
                depth = high
                if last - first > _FEW:
                    gap_x = max(abs(x - x0 - (i + 0.5) * side) - half_side, 0.0)
                    gap_y = max(abs(y - y0 - (j + 0.5) * side) - half_side, 0.0)
                    depth = np.sqrt(max(high**2 - gap_x**2 - gap_y**2, 0.0))
                    first += np.searchsorted(zs[first:last], z - depth)
                for k in range(np.uint64(first), np.uint64(last)):
                    dx, dy, dz = xs[k] - x, ys[k] - y, zs[k] - z
                    if dz > depth:
                        break
                    square = dx * dx + dy * dy + dz * dz
                    step = dx if dx != 0 else dy if dy != 0 else dz
                    ahead = (step > 0) | ((step == 0) & (np.int64(k) > start))
                    # Every candidate is written, and kept by counting it: a branch is slower.
                    row2[n] = k
                    separation[n] = square
                    in_range = (square > low_squared) & (square < high * high)
                    n += np.uint64(in_range & (ahead | (not each_once)))
        own_row, own_r, own_weight = centres.row[start], centres.r[start], centres.weight[start]
        for m in range(before, n):
            other = np.uint64(row2[m])
            swap = shuffled & ((own_row ^ rows[other]) & 1 == 1)
            row1[m] = rows[other] if swap else own_row
            row2[m] = own_row if swap else rows[other]
            r1[m] = distances[other] if swap else own_r
            r2[m] = own_r if swap else distances[other]
            weight[m] = own_weight * weights[other]
        start += 1
    for m in range(n):
        separation[m] = np.sqrt(separation[m])
    return start, int(n)
