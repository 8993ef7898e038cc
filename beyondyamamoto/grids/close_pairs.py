"""Finding the pairs of objects that are closer than some distance."""

from __future__ import annotations

from typing import Iterator, NamedTuple, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..maths.jit import compiled
from .collective import Comm, send_to, sum_over_ranks
from .paint import Points

_CENTRES_IN_PART = 2048
_BATCH = 8192  # pairs handed over at a time, few enough to stay in cache
_MAX_COLUMNS = 512  # along x or y
_STEPS_PER_RANK = 64  # of the histogram along x from which the slabs are cut
_HALF_COLUMN = 0.5001  # a little over a half, so that rounding loses no pair
_OFF_OBSERVER = 1e-9  # of the reach: an object on the observer is taken to be this far off


class Pairs(NamedTuple):
    """The sides of some pairs' triangles in Mpc/h, and w1 w2."""

    r1: NDArray
    r2: NDArray
    separation: NDArray
    weight: NDArray


class _Objects(NamedTuple):
    """Objects sorted by their column in x and y, and within it by z."""

    x: NDArray
    y: NDArray
    z: NDArray
    weight: NDArray
    r: NDArray


class _Columns(NamedTuple):
    """A square grid in x and y."""

    x0: float
    y0: float
    side: float
    nx: int
    ny: int


class PairSearch:
    """This rank's share of the close pairs. Making it is collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    first, second : Points
        This rank's objects at each end. If ``second`` is None, each pair in ``first`` comes once.
    reach : float
        Separations are above 0 and below this, in Mpc/h.
    """

    def __init__(self, comm: Comm, first: Points, second: Points | None, reach: float) -> None:
        self.each_once = second is None
        self.reach = float(reach)
        self.parts = range(0)  # of the search, which threads can share
        first, second = _in_slabs(comm, first, first if second is None else second, reach)
        if not len(first.weight) or not len(second.weight):
            return
        across = second.position[:, :2]
        extent = np.ptp(across, axis=0)
        side = float(max(reach / 2, extent.max() / _MAX_COLUMNS))
        x0, y0 = across.min(axis=0)
        nx, ny = (extent / side).astype(int) + 1
        self.columns = _Columns(x0, y0, side, nx, ny)
        self.neighbours, keys = _sorted(second, self.columns, reach)
        same = self.each_once and comm.size == 1
        self.centres = self.neighbours if same else _sorted(first, self.columns, reach)[0]
        self.starts = np.searchsorted(keys, np.arange(nx * ny + 1))
        self.parts = range(0, len(first.weight), _CENTRES_IN_PART)

    def batches(self, parts: Sequence[int]) -> Iterator[Pairs]:
        """The pairs of some of the ``parts``, in batches that the next one overwrites."""
        if not parts:
            return
        out = Pairs(*np.empty((len(Pairs._fields), _BATCH + len(self.neighbours.x) + 1)))
        others = (self.neighbours, self.starts, self.columns, self.reach, self.each_once, out)
        for start in parts:
            centres = _Objects(*(each[start : start + _CENTRES_IN_PART] for each in self.centres))
            done = 0
            while done < len(centres.x):
                done, n = _search(centres, done, *others)
                if n:
                    yield Pairs(out.r1[:n], out.r2[:n], np.sqrt(out.separation[:n]), out.weight[:n])


def _in_slabs(comm: Comm, first: Points, second: Points, reach: float) -> tuple[Points, Points]:
    """Cut ``first`` into equally full slabs along x, and give each its neighbours in ``second``."""
    x = first.position[:, 0]
    low = comm.allreduce(x.min(initial=np.inf), MPI.MIN)
    high = comm.allreduce(x.max(initial=-np.inf), MPI.MAX)
    counts, edges = np.histogram(x, _STEPS_PER_RANK * comm.size, (low, high + reach))
    total = np.cumsum(sum_over_ranks(comm, counts))
    cuts = edges[1:][np.searchsorted(total, total[-1] * np.arange(1, comm.size) / comm.size)]
    owners = np.searchsorted(cuts, x, side="right")

    lowest = np.searchsorted(cuts, second.position[:, 0] - reach, side="right")
    highest = np.searchsorted(cuts, second.position[:, 0] + reach, side="right")
    copies = np.repeat(np.arange(len(lowest)), highest - lowest + 1)
    ranks = lowest[copies] + np.arange(len(copies)) - np.searchsorted(copies, copies)
    return (
        Points(*(send_to(comm, column, owners) for column in first)),
        Points(*(send_to(comm, column[copies], ranks) for column in second)),
    )


def _sorted(points: Points, columns: _Columns, reach: float) -> tuple[_Objects, NDArray]:
    """The objects in order, and the number of each one's column."""
    x, y, z = points.position.T
    i = ((x - columns.x0) / columns.side).astype(int)
    j = ((y - columns.y0) / columns.side).astype(int)
    keys = i * columns.ny + j
    order = np.lexsort((z, keys))
    r = np.maximum(np.sqrt((points.position**2).sum(axis=1)), _OFF_OBSERVER * reach)
    return _Objects(*(column[order] for column in (x, y, z, points.weight, r))), keys[order]


@compiled
def _search(
    centres: _Objects,
    done: int,
    neighbours: _Objects,
    starts: NDArray,
    columns: _Columns,
    reach: float,
    each_once: bool,
    out: Pairs,
) -> tuple[int, int]:
    """Write the pairs of the next centres, with squared separations.

    Returns the number of centres done so far, and of pairs written.
    """
    x0, y0, side, nx, ny = columns
    xs, ys, zs, weights, distances = neighbours
    out_r1, out_r2, out_square, out_weight = out
    n = np.uint64(0)
    while done < len(centres.x) and n < _BATCH:
        x, y, z = centres.x[done], centres.y[done], centres.z[done]
        weight = centres.weight[done]
        before = n
        behind = 0.0 if each_once else reach
        i_stop = min(int((x + reach - x0) / side) + 1, nx)
        j_stop = min(int((y + reach - y0) / side) + 1, ny)
        for i in range(max(int((x - behind - x0) / side), 0), i_stop):
            for j in range(max(int((y - reach - y0) / side), 0), j_stop):
                gap_x = max(abs(x - x0 - (i + 0.5) * side) - _HALF_COLUMN * side, 0.0)
                gap_y = max(abs(y - y0 - (j + 0.5) * side) - _HALF_COLUMN * side, 0.0)
                depth = np.sqrt(max(reach**2 - gap_x**2 - gap_y**2, 0.0))
                start = starts[i * ny + j]
                stop = starts[i * ny + j + 1]
                start += np.searchsorted(zs[start:stop], z - depth)
                for k in range(np.uint64(start), np.uint64(stop)):
                    dx, dy, dz = xs[k] - x, ys[k] - y, zs[k] - z
                    if dz > depth:
                        break
                    square = dx * dx + dy * dy + dz * dz
                    ahead = (dx if dx != 0 else dy if dy != 0 else dz) > 0
                    # Every candidate is written, and kept by counting it: a branch is slower.
                    out_r2[n] = distances[k]
                    out_square[n] = square
                    out_weight[n] = weight * weights[k]
                    in_range = (square > 0) & (square < reach * reach)
                    n += np.uint64(in_range & (ahead | (not each_once)))
        out_r1[before:n] = centres.r[done]
        done += 1
    return done, int(n)
