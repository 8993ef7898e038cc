"""The covariance as a sum over four of the randoms, sampled. It holds at every k and any angle.

With C = p p xi + noise, 2 tr(K C K' C) is twice the mean over pairs of Q(1, 2) Q'(2, 1), where::

    Q(1, 2) = sum over 3 of p3 K(1, 3) xi(3, 2)  +  K(1, 2) noise2 / p2

The two factors draw their own neighbours, so their product has no bias. Here there is no integral
constraint.
"""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..checks import ROUNDING
from ..kernels.statistic import Statistic
from ..kernels.tables import KernelTable
from ..maths.jit import compiled
from ..maths.points import TABLE_POINTS, VALUES_AT_ONCE, counting_order
from ..maths.quadrature import Table
from ..pairs.on_sky import chord_of
from ..pairs.samples import PairForecast, PairSample
from ..pairs.search import Ends, Pairs
from ..parallel.collective import add_up
from ..survey.cells import CELL_OBJECTS, cell_side
from ..survey.selection import Selection
from ..theory.multipoles import PowerMultipoles
from ..window.pair_density import PairDensity

_HOLE_RADIUS = 0.8  # in mean spacings: each of an even set of randoms has one neighbour too few

_IN_CELL = 6  # randoms, typically
_MOST_CELLS = 2**23
_BITS = 20  # of a random integer, for each number that is made from it
_FLOOR = 0.02  # of the draws go anywhere in the survey, so that none has too great a weight


class FourPoints(NamedTuple):
    """The sum.

    Attributes
    ----------
    covariance, white : ndarray, (rows, rows)
        For the theory's field, and in any units for white noise.
    uncertainty : float
        The sampling noise of the worst variance, as a share of it. Any below 0 is refused later.
    """

    covariance: NDArray
    white: NDArray
    uncertainty: float


class _Shell(NamedTuple):
    """The sums over one shell: two as in `FourPoints`, and two for each row.

    Those are the sampling variance of its sum, and the sum of Q^2.
    """

    covariance: NDArray
    white: NDArray
    scatter: NDArray
    squares: NDArray


def four_point_sum(
    statistic: Statistic, table: KernelTable, theory: PowerMultipoles, noise_share: float = 1.0
) -> FourPoints:
    """Sample until the variances are precise. The result does not depend on the ranks. Collective.

    Parameters
    ----------
    statistic : Statistic
        Which has the randoms.
    table : KernelTable
        K in the rows that are wanted.
    theory : PowerMultipoles
        The field's.
    noise_share : float, default 1
        The sampling noise that is aimed for, over the usual one.
    """
    # Try a few pairs in each half octave of separation.
    accuracy, diameter = statistic.accuracy, statistic.diameter
    sampler, tried = _Sampler(statistic, table, theory), accuracy.trial_neighbours
    shortest = min(statistic.kernel.finest_scale, diameter / 2)
    count = int(2 * np.log2(diameter / shortest))
    edges = [ROUNDING * shortest, *np.geomspace(shortest, diameter, count + 1)]
    shells = list(zip(edges, edges[1:]))
    trials = [sampler.shell(*shell, accuracy.trial_pairs, tried) for shell in shells]

    # Estimate the sampling noise from Q^2, which cannot cancel. Its excess over the product is the
    # noise of the neighbours, and the sum is cheapest when that noise equals the signal.
    squares = np.sum([each.squares for each in trials], axis=0)
    scatter = np.array([each.scatter for each in trials])
    variances = np.sum([np.diag(each.covariance) for each in trials], axis=0)
    variances = np.maximum(variances, np.sqrt(scatter.sum(axis=0))) + np.finfo(float).tiny
    excess = (squares / variances - 1).clip(0)
    neighbours = int(np.clip(tried * np.quantile(excess, 0.9), tried / 4, 128 * tried))
    change = (1 + excess * tried / neighbours) / (1 + excess)
    per_pair = accuracy.trial_pairs * scatter / variances / variances * change**2

    # Share the pairs between the shells by their noise, within what can be afforded.
    wanted = np.sqrt(per_pair.max(axis=1)) + ROUNDING
    aim = noise_share * accuracy.variance_noise
    wanted *= np.max(np.sum(per_pair / wanted[:, None], axis=0)) / aim**2
    affordable = accuracy.draws / (2 * neighbours * wanted.sum())
    wanted *= min(max(affordable, (3 / 5) ** 2), 8 * affordable, 1)
    sums = [
        sampler.shell(*shell, pairs, neighbours)
        for shell, pairs in zip(shells, wanted.clip(accuracy.trial_pairs, accuracy.objects))
    ]
    covariance, white, scatter, _ = (np.sum(each, axis=0) for each in zip(*sums))
    variances = np.diag(covariance)
    noise = np.sqrt(scatter) / np.where(variances > 0, variances, np.inf)
    return FourPoints((covariance + covariance.T) / 2, (white + white.T) / 2, float(noise.max()))


class _Sampler:
    """Evaluates Q. The parameters are those of `four_point_sum`."""

    def __init__(self, statistic: Statistic, table: KernelTable, theory: PowerMultipoles) -> None:
        self._comm, self._table, self._theory = statistic.comm, table, theory
        self._stride = statistic.accuracy.series_stride
        selection, spacing = statistic.first, statistic.density.spacing
        self._position = selection.objects.position
        self._forecast = PairForecast(selection.objects, selection.objects)
        self._xi = theory.correlation(statistic.diameter)
        self._neighbours = Neighbours(selection, statistic.density, self._xi)
        self._chord = chord_of(statistic.kernel.record.theta_cut)
        self._own_term = statistic.noise.total * selection.noise_shares / selection.shares
        if spacing:
            hole = np.array([0, _HOLE_RADIUS * spacing])
            self._own_term = self._own_term + selection.shares * self._xi.means(hole)[0, 0]

    def shell(self, low: float, high: float, wanted: float, neighbours: int) -> _Shell:
        """The sums over about ``wanted`` pairs from ``low`` to ``high``. Collective.

        Each end has so many ``neighbours``.
        """
        comm, rows = self._comm, self._table.rows
        sample = PairSample(self._forecast, low, high, wanted, per_object=1)  # independent
        batches = [
            [column.copy() for column in batch]
            for batch in sample.batches(sample.parts(MPI.COMM_SELF))
        ]
        pairs = Pairs(*map(np.concatenate, zip(*batches))) if batches else None
        step = max(VALUES_AT_ONCE // 16 // neighbours, 1)  # a draw has 16 numbers

        def add(starts: Sequence[int], sums: NDArray) -> None:
            for start in starts:
                assert pairs is not None
                rng = np.random.default_rng([start, neighbours, int(high / ROUNDING)])
                sums += self._sums(pairs.select(slice(start, start + step)), neighbours, rng)

        starts = range(0, len(pairs.weight) if pairs else 0, step)[comm.rank :: comm.size]
        sums = add_up(comm, (2 * rows + 2, rows), add, starts)
        return _Shell(sums[:rows], sums[rows:-2], *sums[-2:])

    def _sums(self, pairs: Pairs, neighbours: int, rng: np.random.Generator) -> NDArray:
        (one, first_kernel), (two, second_kernel) = (
            self._q(each, neighbours, rng) for each in (pairs, pairs.swapped())
        )
        weight = pairs.weight[:, None]
        weighted = 2 * weight * one
        by_row = [(weighted * two) ** 2, weight * (one**2 + two**2)]
        return np.vstack(
            [weighted.T @ two, (weight * first_kernel).T @ second_kernel, np.sum(by_row, axis=1)]
        )

    def _kept(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """Whether a cut on small angles leaves each pair."""
        return separation**2 - (r2 - r1) ** 2 >= self._chord**2 * r1 * r2 if self._chord else r1 > 0

    def _q(self, pairs: Pairs, count: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """Q(1, 2) from ``count`` neighbours of the second end, and K(1, 2): each (pairs, rows)."""
        kernel, size = self._table, len(pairs.weight)
        ends = Ends(
            self._position.take(pairs.row1, 0), self._position.take(pairs.row2, 0), *pairs.sides
        )
        own = kernel.sums(ends, 1.0 * self._kept(*ends.sides), np.arange(size), size, rng)
        third = self._neighbours.draw(ends, count, kernel.radial.reach, rng)
        weight = third.weight * self._theory.xi(self._xi, *third.with_second)
        weight *= self._kept(*third.with_first.sides)
        sums = kernel.sums(third.with_first, weight, third.pair, size, rng, self._stride)
        return sums + own * self._own_term[pairs.row2, None], own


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
        count = 16 * TABLE_POINTS  # of a table from which the cube's size is drawn
        quantiles = (np.arange(count) + 1 / 2) / count * chances.sum()
        self._halves = halves[np.searchsorted(np.cumsum(chances), quantiles)].astype(np.int32)
        chances = np.bincount(self._halves)[1:] / count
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
