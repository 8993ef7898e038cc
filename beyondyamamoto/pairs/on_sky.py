"""The pairs of objects that are close on the sky, however far apart they are in distance.

The sky is cut into thin bands of declination, and each rank holds a run of them. The package's one
search then works through the bands, on unit vectors, so its memory is that of a single band.
"""

from __future__ import annotations

from math import ceil
from typing import Any, Callable, Iterable, Iterator, NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray

from ..checks import SINGLE_ROUNDING
from ..maths.jit import compiled
from ..maths.points import WEIGHT, Labelled, Points, counting_order
from ..parallel.collective import Comm, exchange
from .search import Pairs, PairSearch

_BAND_OBJECTS = 250_000
_STEPS_PER_BAND = 16  # of the table by which an object's band is found


class Directions(NamedTuple):
    """Some objects as unit vectors, with their weights, distances in Mpc/h, and any labels."""

    position: NDArray
    weight: NDArray
    distance: NDArray
    labels: NDArray


# A factor on the weight of each of some pairs, given the labels at their two ends.
PairFactor = Callable[[Pairs, NDArray, NDArray], NDArray]


def chord_of(degrees: float) -> float:
    """The distance between two unit vectors that are so many ``degrees`` apart."""
    return float(2 * np.sin(np.radians(degrees) / 2))


def squared_chords(r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
    """The square of `chord_of` the angle between ``r1`` and ``r2``, at some ``separation``."""
    return np.maximum(separation**2 - (r2 - r1) ** 2, 0) / (r1 * r2)


def directions_of(objects: Any) -> Directions:
    """The directions of some ``objects``. One that is on the observer has none, and is left out."""
    rows = np.column_stack([objects.position, objects.weight])
    return Directions(*_directions(rows, -np.inf, np.inf, 0.0))


class SkyBands:
    """Bands that hold about equal numbers of some objects. Every method is collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    sample : ndarray, (n, 3)
        The positions of a fair sample of the objects, the same on every rank.
    count : int
        The number of them all.
    chord : float
        Of the angle within which pairs are wanted.
    """

    def __init__(self, comm: Comm, sample: NDArray, count: int, chord: float) -> None:
        self.comm = comm
        self.chord = chord
        per_rank = ceil(count / comm.size / _BAND_OBJECTS)
        self.count = per_rank * comm.size
        self.own = range(comm.rank * per_rank, (comm.rank + 1) * per_rank)
        heights, y, x = directions_of(Points(sample, np.ones(len(sample)))).position.T
        self.azimuth = float(np.arctan2(y.sum(), x.sum()))  # of the survey's middle
        steps = np.linspace(heights.min(), heights.max() + chord, _STEPS_PER_BAND * self.count + 1)
        below = np.searchsorted(np.sort(heights), steps[:-1]) / (len(heights) + 1)
        self._rule = (steps[0], steps[1] - steps[0], (below * self.count).astype(np.int64))
        # Each band lies between two values of sin(declination). The outer ones reach the poles.
        self.edges = steps[np.searchsorted(self._rule[-1], np.arange(self.count + 1))]
        self.edges[0] = -np.inf
        self.edges[self._rule[-1][-1] + 1 :] = np.inf
        self._by_rank = [
            self.around(rank * per_rank, (rank + 1) * per_rank) for rank in range(comm.size)
        ]

    def around(self, start: int, stop: int) -> range:
        """The bands from ``start`` up to ``stop``, and those within the chord of them."""
        low = np.searchsorted(self.edges[1:], self.edges[start] - self.chord)
        high = np.searchsorted(self.edges[:-1], self.edges[stop] + self.chord)
        return range(min(low, start), max(high, stop))

    def spread(self, chunks: Iterable[Labelled]) -> Banded:
        """Send the objects in some ``chunks`` to the ranks that need them."""
        held = self._by_rank[self.comm.rank]
        pieces: dict[int, list[NDArray]] = {band: [] for band in held}
        for points in chunks:
            rows, starts = _by_band(*points, *self._rule, self.count)
            runs = [starts[bands.start : bands.stop + 1] for bands in self._by_rank]
            counts = np.concatenate(self.comm.alltoall([np.diff(run) for run in runs]))
            if self.comm.size > 1:
                rows = np.concatenate([rows[run[0] : run[-1]] for run in runs])
            rows = exchange(self.comm, rows, [run[-1] - run[0] for run in runs])
            for number, piece in enumerate(np.split(rows, np.cumsum(counts)[:-1])):
                pieces[held[number % len(held)]].append(piece)
        return Banded(self, pieces)


class Banded(NamedTuple):
    """A catalogue in some ``bands``. ``pieces`` holds rows of x, y, z, weight and labels."""

    bands: SkyBands
    pieces: dict[int, list[NDArray]]

    def directions(
        self, bands: Iterable[int], low: float = -np.inf, high: float = np.inf
    ) -> Directions:
        """The objects of some ``bands`` whose sin(declination) is from ``low`` to ``high``."""
        no_rows = self.pieces[self.bands.own.start][0][:0]
        rows = [no_rows, *(each for band in bands for each in self.pieces[band])]
        return Directions(*_directions(np.concatenate(rows), low, high, self.bands.azimuth))


class SkySearch:
    """This rank's share of the close pairs of ``first`` and ``second``, as in `PairSearch`.

    If the two are one, each pair comes once. Otherwise an object that is in both makes no pair with
    itself. Separations are the true ones, in Mpc/h. Any ``factor`` multiplies the weights.
    """

    def __init__(self, first: Banded, second: Banded, factor: PairFactor | None = None) -> None:
        self.factor = factor
        self.first = first
        self.second = second
        self.parts = first.bands.own

    def batches(self, parts: Sequence[int]) -> Iterator[Pairs]:
        """The pairs of some of the ``parts``, in batches that the next one overwrites."""
        return (pairs for pairs, _, _ in self.labelled(parts))

    def labelled(self, parts: Sequence[int]) -> Iterator[tuple[Pairs, NDArray, NDArray]]:
        """The same, each with the labels of the objects that ``row1`` and ``row2`` number."""
        for band in parts:
            search = self._search(band)
            for pairs, one, two in search.labelled(search.parts):
                _in_space(pairs, drops_own=self.second is not self.first)
                if self.factor is not None:
                    pairs.weight[:] *= self.factor(pairs, one, two)
                yield pairs, one, two

    def _search(self, band: int) -> PairSearch:
        bands = self.first.bands
        nearby = bands.around(band, band + 1)
        limits = (bands.edges[band] - bands.chord, bands.edges[band + 1] + bands.chord)
        own = self.first.directions([band])
        if self.second is not self.first:
            return PairSearch(own, self.second.directions(nearby, *limits), -1, bands.chord)
        above = self.first.directions(range(band + 1, nearby.stop), *limits)
        both = Directions(*map(np.concatenate, zip(own, above)))
        return PairSearch(both, both, -1, bands.chord, own=len(own.weight))


@compiled
def _by_band(
    position: NDArray,
    weight: NDArray,
    labels: NDArray,
    low: float,
    step: float,
    table: NDArray,
    count: int,
) -> tuple[NDArray, NDArray]:
    """Rows of x, y, z, weight and labels in order of band, and the first row of each band."""
    bands = np.empty(len(weight), np.int64)
    for i in range(len(weight)):
        x, y, z = position[i, 0], position[i, 1], position[i, 2]
        height = z / np.sqrt(x * x + y * y + z * z) if z else 0.0
        bands[i] = table[int(min(max((height - low) / step, 0), len(table) - 1))]
    order, starts = counting_order(bands, count)
    rows = np.empty((len(weight), WEIGHT + 1 + labels.shape[1]))
    for row, i in enumerate(order):
        for axis in range(3):
            rows[row, axis] = position[i, axis]
        rows[row, WEIGHT] = weight[i]
        for column in range(labels.shape[1]):
            rows[row, WEIGHT + 1 + column] = labels[i, column]
    return rows, starts


@compiled
def _directions(rows: NDArray, low: float, high: float, azimuth: float) -> tuple[NDArray, ...]:
    """The fields of `Directions`, with the axes north, east and outwards at some ``azimuth``.

    The search's grid is in the first two, and so lies flat on a survey about that azimuth.
    """
    c, s = np.cos(azimuth), np.sin(azimuth)
    unit, weight, distance = np.empty((len(rows), 3)), np.empty(len(rows)), np.empty(len(rows))
    labels = np.empty((len(rows), rows.shape[1] - WEIGHT - 1))
    n = 0
    for i in range(len(rows)):
        x, y, z = rows[i, 0], rows[i, 1], rows[i, 2]
        r = np.sqrt(x * x + y * y + z * z)
        if r > 0 and low * r <= z <= high * r:
            unit[n, 0], unit[n, 1], unit[n, 2] = z / r, (c * y - s * x) / r, (c * x + s * y) / r
            weight[n], distance[n] = rows[i, WEIGHT], r
            for column in range(labels.shape[1]):
                labels[n, column] = rows[i, WEIGHT + 1 + column]
            n += 1
    return unit[:n], weight[:n], distance[:n], labels[:n]


@compiled
def _in_space(pairs: Pairs, drops_own: bool) -> None:
    """Turn the chords between unit vectors into separations."""
    _, _, r1, r2, separation, weight = pairs
    for i in range(len(weight)):
        separation[i] = np.sqrt((r2[i] - r1[i]) ** 2 + r1[i] * r2[i] * separation[i] ** 2)
    if drops_own:
        for i in range(len(weight)):
            if separation[i] < SINGLE_ROUNDING * r1[i]:
                weight[i] = separation[i] = 0
