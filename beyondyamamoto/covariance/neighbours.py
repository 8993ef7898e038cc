"""Drawing the neighbours of an object, each with a chance that follows the size of xi."""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray

from ..kernels.tables import KernelTable
from ..maths.jit import compiled
from ..maths.points import TABLE_POINTS, bounds, counting_order
from ..maths.quadrature import Table
from ..pairs.search import Ends
from ..survey.summary import CELL_OBJECTS, cell_side
from .fields import Fields

_IN_CELL = 6  # randoms, typically
_MOST_CELLS = 2**23
_FLOOR = 0.02  # of the draws go anywhere in the survey, so that none has too great a weight

# Successive draws advance by these fractions, modulo 1, which spreads them more evenly than chance
# would. They are the powers of the root of x^5 = x + 1, for three axes and the choice in a cell.
_STRIDES = tuple(1.1673039782614187 ** -np.arange(1.0, 5))


class Triplets(NamedTuple):
    """Neighbours of the second end of some pairs.

    Attributes
    ----------
    pair : ndarray of int
        The number of each neighbour's pair.
    row : ndarray of int
        Its own row among the points.
    weight : ndarray
        Summed over a pair's neighbours, it estimates the sum of p over all the randoms.
    with_first : Ends
        The pair of the first end and the neighbour.
    with_second : tuple of ndarray
        The sides of the neighbour's triangle with the second end.
    """

    pair: NDArray
    row: NDArray
    weight: NDArray
    with_first: Ends
    with_second: Sequence[NDArray]

    def where(self, chosen: NDArray) -> Triplets:
        """Those that are ``chosen``."""
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        pair, row, weight, *sides = (each[rows] for each in (*self[:3], *self.with_second))
        return Triplets(pair, row, weight, self.with_first.select(rows), sides)


class Neighbours:
    """The points of some ``fields`` in cells, for sums over the kernels in some ``tables``.

    A draw takes a cube of cells around an object, then a cell of it, and then an object in that.
    The cubes' sizes are such that a cell's chance follows the size of xi.
    """

    def __init__(self, fields: Fields, tables: Sequence[KernelTable]) -> None:
        self._reach = max(table.radial.reach for table in tables)
        self._oriented = any(table.oriented for table in tables)
        selection = fields.points
        position = selection.objects.position
        self._corner, top = bounds(position)
        extent = top - self._corner
        self._side = cell_side(position[:CELL_OBJECTS], _IN_CELL / len(position), dimensions=3)
        self._side = max(self._side, extent.max() / _MOST_CELLS ** (1 / 2))
        while np.prod(extent / self._side + 1) > _MOST_CELLS:
            self._side *= 1.1
        self._shape = (extent / self._side).astype(int) + 1
        cells = ((position - self._corner) / self._side).astype(int)
        cells = np.ravel_multi_index(cells.T, self._shape)
        order, starts = counting_order(cells, self._shape.prod())
        self._starts = starts.astype(np.int32)
        self._order = order if fields.count > 1 else None  # for one, the rows are not needed
        self._objects = (
            np.column_stack([position, selection.shares]).astype(np.float32).take(order, 0)
        )

        # Half the side of each cube, in cells. Every cell touches some part of its neighbours.
        halves = np.arange(1, self._shape.max() + 1)
        edges = self._side * np.append(0, halves)
        cubes, chances = (2 * halves + 1.0) ** 3, np.zeros(len(halves))
        for pair in fields.pairs():
            xi, density = fields.table(*pair), fields.link(*pair)[0].density
            squares = Table(np.sum(xi.values**2, axis=1), xi.reach).means(edges)
            filled = density.means()(edges[:-1].clip(max=density.knots[-1]))[:, 0, 0]
            envelope = np.maximum.accumulate(np.sqrt(squares * filled.clip(0))[::-1])[::-1]
            own = -np.diff(envelope, append=0) * cubes
            chances += own / (own.sum() or 1)
        chances[-1] += _FLOOR * chances.sum() or 1
        count = 16 * TABLE_POINTS  # of a table from which the cube's size is drawn
        quantiles = (np.arange(count) + 1 / 2) / count * chances.sum()
        self._halves = halves[np.searchsorted(np.cumsum(chances), quantiles)].astype(np.int32)
        chances = np.bincount(self._halves)[1:] / count
        of_cell = np.cumsum((chances / cubes)[::-1])[::-1]
        self._weights = 1 / np.append(of_cell[0], of_cell)

    def draw(self, ends: Ends, count: int, rng: np.random.Generator) -> Triplets:
        """Some neighbours of each pair's second end, other than its two ends.

        Their positions are given only if a kernel is oriented.

        Parameters
        ----------
        ends : Ends
            The pairs.
        count : int
            Of draws for each pair. Those that find no object are left out, and so are those beyond
            the kernels' reach from the first end.
        rng : Generator
            Which starts each pair's draws.
        """
        cells = np.floor((ends.second - self._corner) / self._side).astype(int)
        shifts = rng.random((len(cells), len(_STRIDES) + 1))
        drawn = _draw(cells, shifts, count, self._halves, self._weights, self._starts, self._shape)
        found, positions, columns = _triangles(
            ends, *drawn, self._objects, self._reach, self._oriented
        )
        pair, row, _ = (each[:found] for each in drawn)
        weight, r, r1, r2, to_first, to_second = columns[:, :found]
        with_first = Ends(positions[0, :found], positions[1, :found], r1, r, to_first)
        row = row if self._order is None else self._order[row]
        return Triplets(pair, row, weight, with_first, (r2, r, to_second))


@compiled
def _draw(
    cells: NDArray,
    shifts: NDArray,
    count: int,
    halves: NDArray,
    weights: NDArray,
    starts: NDArray,
    shape: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """For each draw that finds an object: its pair, its row, and 1 over its expected count."""
    pair, row = np.empty((2, len(cells) * count), np.int64)
    weight = np.empty(len(cells) * count)
    half, cell, furthest = np.empty((3, count), np.int32)
    found = np.uint64(0)
    for i in range(len(cells)):
        for j in range(count):
            half[j] = halves[np.uint64((j + shifts[i, -1]) * (len(halves) / count))]
            cell[j] = furthest[j] = 0
        for axis in range(3):
            shift, stride = shifts[i, axis], _STRIDES[axis]
            centre, size = np.int32(cells[i, axis]), np.int32(shape[axis])
            for j in range(count):
                fraction = shift + j * stride - np.floor(shift + j * stride)
                step = np.int32(np.int32(fraction * (2 * half[j] + 1)) - half[j])
                inside = (centre + step >= 0) & (centre + step < size) & (cell[j] >= 0)
                cell[j] = cell[j] * size + centre + step if inside else -1
                furthest[j] = max(furthest[j], abs(step))
        for j in range(count):
            first = starts[np.uint64(max(cell[j], 0))]
            members = starts[np.uint64(cell[j] + 1)] - first  # none outside the box
            choice = shifts[i, 3] + j * _STRIDES[3]
            pair[found], row[found] = i, first + int((choice - np.floor(choice)) * members)
            weight[found] = weights[np.uint64(furthest[j])] * members / count
            found += np.uint64(members > 0)
    return pair[:found], row[:found], weight[:found]


@compiled
def _triangles(
    ends: Ends,
    pair: NDArray,
    row: NDArray,
    weight: NDArray,
    objects: NDArray,
    reach: float,
    oriented: bool,
) -> tuple[int, NDArray, NDArray]:
    """How many draws are kept, and their columns. ``objects`` has rows of x, y, z and p."""
    drawn = np.empty((len(pair), 4), np.float32)
    for n in range(len(pair)):  # a loop of its own, so that many look-ups are under way at once
        for column in range(4):
            drawn[n, column] = objects[np.uint64(row[n]), column]
    first, second = ends.first.astype(np.float32), ends.second.astype(np.float32)
    positions, columns = np.empty((2, len(pair) * oriented, 3)), np.empty((6, len(pair)))
    kept = np.uint64(0)
    for n in range(len(pair)):
        i = np.uint64(pair[n])
        r = to_first = to_second = 0.0
        for axis in range(3):
            x = np.float64(drawn[n, axis])
            r += x**2
            to_first += (x - first[i, axis]) ** 2
            to_second += (x - second[i, axis]) ** 2
            if oriented:
                positions[0, kept, axis], positions[1, kept, axis] = first[i, axis], x
        pair[kept], row[kept] = i, row[n]
        columns[0, kept], columns[1, kept] = weight[n] * drawn[n, 3], r
        columns[2, kept], columns[3, kept] = ends.r1[i], ends.r2[i]
        columns[4, kept], columns[5, kept] = to_first, to_second
        kept += np.uint64((to_first > 0) & (to_second > 0) & (to_first < reach * reach))
    for column in (1, 4, 5):
        for n in range(kept):
            columns[column, n] = np.sqrt(columns[column, n])
    return int(kept), positions, columns
