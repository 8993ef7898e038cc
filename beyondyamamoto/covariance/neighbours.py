"""Drawing an object's neighbours among the randoms, more often where xi is large."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..maths.jit import compiled
from ..maths.points import counting_order
from ..maths.quadrature import Table
from ..pairs.search import Ends
from ..survey.cells import CELL_OBJECTS, cell_side
from ..survey.selection import Selection
from ..window.pair_density import PairDensity

_IN_CELL = 6  # randoms, typically
_MOST_CELLS = 2**23
_QUANTILES = 2**16  # of the size of the cube from which a neighbour's cell is drawn
_BITS = 20  # of a random integer, for each number that is made from it
_FLOOR = 0.02  # of the draws go anywhere in the survey, so that none has too great a weight


class Triplets(NamedTuple):
    """Neighbours of the second end of some pairs.

    Attributes
    ----------
    pair : ndarray of int
        The number of each neighbour's pair.
    weight : ndarray
        Summed over a pair's neighbours, it estimates the sum of p over all the randoms.
    with_first : Ends
        The pair of the first end and the neighbour.
    with_second : tuple of ndarray
        The sides of the neighbour's triangle with the second end.
    """

    pair: NDArray
    weight: NDArray
    with_first: Ends
    with_second: tuple[NDArray, NDArray, NDArray]


class Neighbours:
    """A ``selection``'s randoms in cells, for the multipoles ``xi`` and a ``density`` of pairs.

    A draw takes a cube of cells around an object, then a cell of it, and then an object in that.
    The cubes' sizes are such that a cell's chance follows the size of xi.
    """

    def __init__(self, selection: Selection, density: PairDensity, xi: Table) -> None:
        position = selection.objects.position
        self._corner = position.min(axis=0)
        extent = position.max(axis=0) - self._corner
        self._side = cell_side(position[:CELL_OBJECTS], _IN_CELL / len(position), dimensions=3)
        self._side = max(self._side, extent.max() / _MOST_CELLS ** (1 / 2))
        while np.prod(extent / self._side + 1) > _MOST_CELLS:
            self._side *= 1.1
        self._shape = (extent / self._side).astype(int) + 1
        cells = ((position - self._corner) / self._side).astype(int)
        cells = np.ravel_multi_index(cells.T, self._shape)
        order, starts = counting_order(cells, self._shape.prod())
        self._starts = starts.astype(np.int32)
        self._objects = np.column_stack([position, selection.shares])[order]

        # Half the side of each cube, in cells. Every cell touches some part of its neighbours.
        halves = np.arange(1, self._shape.max() + 1)
        edges = self._side * np.append(0, halves)
        squares = Table(np.sum(xi.values**2, axis=1), xi.reach).means(edges)
        filled = density.means()(edges[:-1].clip(max=density.knots[-1]))[:, 0, 0]
        envelope = np.maximum.accumulate(np.sqrt(squares * filled.clip(0))[::-1])[::-1]
        cubes = (2 * halves + 1.0) ** 3
        chances = -np.diff(envelope, append=0) * cubes
        chances[-1] += _FLOOR * chances.sum() or 1
        quantiles = (np.arange(_QUANTILES) + 1 / 2) / _QUANTILES * chances.sum()
        self._halves = halves[np.searchsorted(np.cumsum(chances), quantiles)].astype(np.int32)
        chances = np.bincount(self._halves)[1:] / _QUANTILES
        of_cell = np.cumsum((chances / cubes)[::-1])[::-1]
        self._weights = 1 / np.append(of_cell[0], of_cell)

    def draw(self, ends: Ends, count: int, reach: float, rng: np.random.Generator) -> Triplets:
        """Some neighbours of each pair's second end, other than its two ends.

        Parameters
        ----------
        ends : Ends
            The pairs.
        count : int
            Of draws for each pair. Those that find no object are left out.
        reach : float
            So are those further than this from the first end, in Mpc/h.
        rng : Generator
            Which makes the draws.
        """
        bits = rng.integers(2**63, size=(len(ends.r1), count, 2))
        cells = ((ends.second - self._corner) / self._side).astype(int)
        pair, row, weight = _draw(
            cells, bits, self._halves, self._weights, self._starts, self._shape
        )
        found, positions, columns = _triangles(ends, pair, row, weight, self._objects, reach)
        weight, r, r1, r2, to_first, to_second = columns[:, :found]
        with_first = Ends(positions[0, :found], positions[1, :found], r1, r, to_first)
        return Triplets(pair[:found], weight, with_first, (r2, r, to_second))


@compiled
def _draw(
    cells: NDArray,
    bits: NDArray,
    halves: NDArray,
    weights: NDArray,
    starts: NDArray,
    shape: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """For each draw that finds an object: its pair, its row, and 1 over its expected count."""
    pairs, count, _ = bits.shape
    pair, row = np.empty((2, pairs * count), np.int64)
    weight = np.empty(pairs * count)
    mask = 2**_BITS - 1
    inside = 0
    for i in range(pairs):
        for j in range(count):
            one, two = bits[i, j, 0], bits[i, j, 1]
            half = halves[int((j + (two & mask) / 2**_BITS) * (len(halves) / count))]
            cell, furthest, in_box = 0, 0, True
            for axis in range(3):
                step = ((one >> (axis * _BITS) & mask) * (2 * half + 1) >> _BITS) - half
                place = cells[i, axis] + step
                in_box &= (place >= 0) & (place < shape[axis])
                cell = cell * shape[axis] + place
                furthest = max(furthest, abs(step))
            pair[inside] = i
            row[inside] = cell << _BITS | (two >> _BITS & mask)
            weight[inside] = weights[furthest] / count
            inside += in_box
    found = 0
    for n in range(inside):  # a loop of its own, so that many look-ups are under way at once
        cell, choice = row[n] >> _BITS, row[n] & mask
        members = starts[cell + 1] - starts[cell]
        pair[found] = pair[n]
        row[found] = starts[cell] + (choice * members >> _BITS)
        weight[found] = weight[n] * members
        found += members > 0
    return pair[:found], row[:found], weight[:found]


@compiled
def _triangles(
    ends: Ends, pair: NDArray, row: NDArray, weight: NDArray, objects: NDArray, reach: float
) -> tuple[int, NDArray, NDArray]:
    """How many draws are kept, and their columns. ``objects`` has rows of x, y, z and p."""
    positions, columns = np.empty((2, len(pair), 3)), np.empty((6, len(pair)))
    for n in range(len(pair)):
        for axis in range(3):
            positions[1, n, axis] = objects[row[n], axis]
        weight[n] *= objects[row[n], 3]
    kept = 0
    for n in range(len(pair)):
        i = pair[n]
        r = to_first = to_second = 0.0
        for axis in range(3):
            x = positions[1, n, axis]
            positions[0, kept, axis], positions[1, kept, axis] = ends.first[i, axis], x
            r += x**2
            to_first += (x - ends.first[i, axis]) ** 2
            to_second += (x - ends.second[i, axis]) ** 2
        pair[kept] = i
        columns[0, kept] = weight[n]
        columns[1, kept] = np.sqrt(r)
        columns[2, kept] = ends.r1[i]
        columns[3, kept] = ends.r2[i]
        columns[4, kept] = np.sqrt(to_first)
        columns[5, kept] = np.sqrt(to_second)
        kept += (to_first > 0) & (to_second > 0) & (to_first < reach * reach)
    return kept, positions, columns
