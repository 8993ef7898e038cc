"""Drawing an object's neighbours among the randoms, more often where xi is large."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..catalogs.cells import CELL_OBJECTS, cell_side
from ..grids.sorting import counting_order
from ..maths.jit import compiled
from .survey import Survey
from .tables import Table

_IN_CELL = 2  # randoms, typically
_MOST_CELLS = 2**23
_QUANTILES = 2**16  # of the size of the cube from which a neighbour's cell is drawn
_BITS = 20  # of a random integer, for each number that is made from it
_FLOOR = 0.02  # of the draws go anywhere in the survey, so that none has too great a weight


class Triplets(NamedTuple):
    """Neighbours of one end of some pairs.

    Attributes
    ----------
    pair : ndarray of int
        The number of each neighbour's pair.
    weight : ndarray
        Summed over a pair's neighbours, it estimates the sum of p over all the randoms.
    r, r_own, r_far : ndarray
        The distances of the neighbour, of its own end of the pair, and of the far end.
    to_own, to_far : ndarray
        Its separations from the two ends, in Mpc/h.
    """

    pair: NDArray
    weight: NDArray
    r: NDArray
    r_own: NDArray
    r_far: NDArray
    to_own: NDArray
    to_far: NDArray


class Neighbours:
    """A ``survey``'s randoms in cells, for a correlation function with some multipoles ``xi``.

    A draw takes a cube of cells around an object, then a cell of it, and then an object in that.
    The cubes' sizes are such that a cell's chance follows the size of xi.
    """

    def __init__(self, survey: Survey, xi: Table) -> None:
        position = survey.objects.position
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
        self._objects = np.column_stack([position, survey.shares])[order]

        # Half the side of each cube, in cells. Every cell touches some part of its neighbours.
        halves = np.arange(1, self._shape.max() + 1)
        edges = self._side * np.append(0, halves)
        squares = Table(np.sum(xi.values**2, axis=1), xi.reach).means(edges)
        filled = survey.means.density(edges[:-1].clip(max=survey.means.knots[-1]))[:, 0, 0]
        envelope = np.maximum.accumulate(np.sqrt(squares * filled.clip(0))[::-1])[::-1]
        cubes = (2 * halves + 1.0) ** 3
        chances = -np.diff(envelope, append=0) * cubes
        chances[-1] += _FLOOR * chances.sum() or 1
        quantiles = (np.arange(_QUANTILES) + 1 / 2) / _QUANTILES * chances.sum()
        self._halves = halves[np.searchsorted(np.cumsum(chances), quantiles)].astype(np.int32)
        chances = np.bincount(self._halves)[1:] / _QUANTILES
        of_cell = np.cumsum((chances / cubes)[::-1])[::-1]
        self._weights = 1 / np.append(of_cell[0], of_cell)

    def draw(
        self, own: NDArray, far: NDArray, count: int, reach: float, rng: np.random.Generator
    ) -> Triplets:
        """Some neighbours of each pair's own end, other than its two ends.

        Parameters
        ----------
        own, far : ndarray, (pairs, 3)
            The ends.
        count : int
            Of draws for each pair. Those that find no object are left out.
        reach : float
            So are those further than this from the far end, in Mpc/h.
        rng : Generator
            Which makes the draws.
        """
        bits = rng.integers(2**63, size=(len(own), count, 2))
        cells = ((own - self._corner) / self._side).astype(int)
        pair, row, weight = _draw(
            cells, bits, self._halves, self._weights, self._starts, self._shape
        )
        pair, columns = _triangles(own, far, pair, self._objects.take(row, 0), weight, reach)
        return Triplets(pair, *columns[:, : len(pair)])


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
    own: NDArray, far: NDArray, pair: NDArray, objects: NDArray, weight: NDArray, reach: float
) -> tuple[NDArray, NDArray]:
    """The columns of `Triplets`, for neighbours given as rows of x, y, z and p."""
    r_own, r_far = np.sqrt((own * own).sum(axis=1)), np.sqrt((far * far).sum(axis=1))
    columns = np.empty((6, len(pair)))
    kept = 0
    for n in range(len(pair)):
        i = pair[n]
        r = to_own = to_far = 0.0
        for axis in range(3):
            r += objects[n, axis] ** 2
            to_own += (objects[n, axis] - own[i, axis]) ** 2
            to_far += (objects[n, axis] - far[i, axis]) ** 2
        pair[kept] = i
        columns[0, kept] = weight[n] * objects[n, 3]
        columns[1, kept] = np.sqrt(r)
        columns[2, kept] = r_own[i]
        columns[3, kept] = r_far[i]
        columns[4, kept] = np.sqrt(to_own)
        columns[5, kept] = np.sqrt(to_far)
        kept += (to_own > 0) & (to_far > 0) & (to_far < reach * reach)
    return pair[:kept], columns
