"""Finding the pairs of objects that are closer than some distance."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..maths.jit import compiled
from .collective import Comm, allsum, send_to

_BATCH = 4096  # pairs handed over at a time, few enough to stay in cache
_COLUMNS = 512  # the most columns along x or y


def _share_out(comm: Comm, first: NDArray, second: NDArray, reach: float) -> tuple[NDArray, NDArray]:
    """Cut ``first`` into equally full slabs along x, and give each slab its neighbours in ``second``."""
    low = comm.allreduce(first[:, 0].min(initial=np.inf), MPI.MIN)
    high = comm.allreduce(first[:, 0].max(initial=-np.inf), MPI.MAX)
    counts, edges = np.histogram(first[:, 0], 64 * comm.size, (low, high + reach))
    total = np.cumsum(allsum(comm, counts))
    cuts = edges[1:][np.searchsorted(total, total[-1] * np.arange(1, comm.size) / comm.size)]
    start, stop = (np.searchsorted(cuts, second[:, 0] + side * reach, side="right") for side in (-1, 1))
    rows = np.repeat(np.arange(len(second)), stop - start + 1)
    ranks = start[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
    return send_to(comm, first, np.searchsorted(cuts, first[:, 0], side="right")), send_to(comm, second[rows], ranks)


@compiled
def _search(
    first: NDArray, done: int, second: NDArray, starts: NDArray, grid: tuple, reach: float, half: bool, out: NDArray
) -> tuple[int, int]:
    """Write the pairs of the next objects of ``first`` to ``out``. Returns the objects and the pairs done."""
    x0, y0, side, nx, ny = grid
    xs, ys, zs, ws, rs = second[0], second[1], second[2], second[3], second[4]
    n = np.uint64(0)
    while done < first.shape[1] and n < _BATCH:
        x, y, z, w, r = first[0, done], first[1, done], first[2, done], first[3, done], first[4, done]
        before = n
        for i in range(max(int((x - (0 if half else reach) - x0) / side), 0), min(int((x + reach - x0) / side) + 1, nx)):
            for j in range(max(int((y - reach - y0) / side), 0), min(int((y + reach - y0) / side) + 1, ny)):
                gap_x = max(abs(x - x0 - (i + 0.5) * side) - 0.5001 * side, 0.0)
                gap_y = max(abs(y - y0 - (j + 0.5) * side) - 0.5001 * side, 0.0)
                depth = np.sqrt(max(reach**2 - gap_x**2 - gap_y**2, 0.0))
                start, stop = starts[i * ny + j], starts[i * ny + j + 1]
                for k in range(np.uint64(start + np.searchsorted(zs[start:stop], z - depth)), np.uint64(stop)):
                    dx, dy, dz = xs[k] - x, ys[k] - y, zs[k] - z
                    if dz > depth:
                        break
                    square = dx * dx + dy * dy + dz * dz
                    ahead = (dx if dx != 0 else dy if dy != 0 else dz) > 0
                    out[1, n], out[2, n], out[3, n] = rs[k], square, w * ws[k]
                    n += np.uint64((square > 0) & (square < reach * reach) & (ahead | (not half)))
        out[0, before:n] = r
        done += 1
    return done, int(n)


def close_pairs(comm: Comm, first: NDArray, second: NDArray | None, reach: float) -> Iterator[tuple[NDArray, ...]]:
    """This rank's pairs with 0 < separation < ``reach``, as batches of r1, r2, separation and weight.

    Objects are rows of x, y, z and weight. Without ``second``, each pair in ``first`` comes once.
    """
    half = second is None
    first, second = _share_out(comm, first, first if second is None else second, reach)
    if not len(first) or not len(second):
        return
    corner, extent = second[:, :2].min(axis=0), np.ptp(second[:, :2], axis=0)
    side = max(reach / 2, extent.max() / _COLUMNS)
    nx, ny = (extent / side).astype(int) + 1

    def in_columns(rows: NDArray) -> tuple[NDArray, NDArray]:
        i, j = ((rows[:, :2] - corner) / side).astype(int).T
        order = np.lexsort((rows[:, 2], i * ny + j))
        # An object on the observer has no direction; it is moved a negligible way off.
        distance = np.maximum(np.sqrt((rows[:, :3] ** 2).sum(axis=1)), 1e-9 * reach)
        return np.ascontiguousarray(np.vstack([rows.T, distance])[:, order]), (i * ny + j)[order]

    first, (second, keys) = in_columns(first)[0], in_columns(second)
    starts, grid = np.searchsorted(keys, np.arange(nx * ny + 1)), (*corner, float(side), nx, ny)
    out, done = np.empty((4, _BATCH + second.shape[1] + 1)), 0
    while done < first.shape[1]:
        done, n = _search(first, done, second, starts, grid, float(reach), half, out)
        if n:
            yield out[0, :n], out[1, :n], np.sqrt(out[2, :n]), out[3, :n]
