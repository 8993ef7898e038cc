"""Painting objects on a periodic lattice, with the same result as pmesh."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray
from pmesh.window import Affine, methods

from ..maths.jit import compiled
from .collective import Comm, exchange, slab_edges
from .field import Lattice, wrap

# The number of nodes that each B-spline touches along an axis. pmesh paints the other resamplers.
SPLINES = {"nnb": 1, "nearest": 1, "cic": 2, "linear": 2, "tsc": 3, "quadratic": 3, "pcs": 4, "cubic": 4}
_TILES = 16  # each plane is sorted into this many strips, so that painting stays in cache
PRIVATE_CELLS = 2**23  # the largest mesh of which every rank may hold a copy


def support(resampler: str) -> int:
    """The width of the resampler, in cells."""
    return int(methods[resampler].support)


@compiled
def _sort(position: NDArray, weight: NDArray, corner: NDArray, cell: NDArray, shape: NDArray, out: NDArray) -> NDArray:
    """Write rows (x, y, z, weight), in cells and wrapped, sorted by plane and strip. Returns each plane's first row."""
    keys = np.empty(len(weight), np.int32)
    starts = np.zeros(shape[0] * _TILES + 1, np.int64)

    def wrapped(i: int, dim: int) -> float:
        u = (position[i, dim] - corner[dim]) / cell[dim]
        if u < 0 or u >= shape[dim]:
            u -= shape[dim] * np.floor(u / shape[dim])
            return u if 0 <= u < shape[dim] else 0.0
        return u

    strips = (_TILES - 1e-9) / shape[1]
    for i in range(len(weight)):
        keys[i] = int(wrapped(i, 0)) * _TILES + int(wrapped(i, 1) * strips)
        starts[keys[i] + 1] += 1
    starts = np.cumsum(starts)
    planes = starts[::_TILES].copy()
    for i in range(len(weight)):
        row = starts[keys[i]]
        starts[keys[i]] += 1
        out[row, 0], out[row, 1], out[row, 2], out[row, 3] = wrapped(i, 0), wrapped(i, 1), wrapped(i, 2), weight[i]
    return planes


@compiled
def _spline(width: int, u: float) -> tuple[int, tuple[float, float, float, float]]:
    """The first node that a B-spline at u > 0 touches, and its weights on four nodes."""
    start = u + 1 - width / 2
    first = int(start)
    t = start - first
    s = 1 - t
    if width == 3:
        return first, (s * s / 2, 0.5 + s * t, t * t / 2, 0.0)
    if width == 2:
        return first, (s, t, 0.0, 0.0)
    if width == 4:
        return first, (s * s * s / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t * t * t / 6)
    return first, (1.0, 0.0, 0.0, 0.0)


@cache
def _depositor(width: int) -> Callable[[NDArray, NDArray, NDArray], None]:
    """The painting loop for one B-spline. With the width fixed, the compiler unrolls it."""

    @compiled
    def deposit(rows: NDArray, shift: NDArray, canvas: NDArray) -> None:
        flat, (_, ny, nz) = canvas.ravel(), canvas.shape
        for n in range(len(rows)):
            x, wx = _spline(width, rows[n, 0] + shift[0])
            y, wy = _spline(width, rows[n, 1] + shift[1])
            z, wz = _spline(width, rows[n, 2] + shift[2])
            for i in range(width):
                for j in range(width):
                    w = rows[n, 3] * wx[i] * wy[j]
                    at = np.uint64(((x + i) * ny + y + j) * nz + z)
                    for k in range(width):
                        flat[at + np.uint64(k)] += w * wz[k]

    return deposit


class Canvas:
    """Takes objects a chunk at a time. Every method is collective.

    When a small mesh takes many objects, each rank paints a copy of the whole mesh.
    Otherwise the objects go to the rank that holds their plane.
    """

    def __init__(self, lattice: Lattice, comm: Comm, resampler: str, interlaced: bool, objects: int) -> None:
        self.lattice, self.comm, self.resampler = lattice, comm, resampler
        self.edges = slab_edges(lattice.shape[0], comm.size)
        self.private = np.prod(lattice.shape) <= min(PRIVATE_CELLS, objects / comm.size)
        start, stop = (0, lattice.shape[0]) if self.private else self.edges[comm.rank : comm.rank + 2].tolist()
        self.start: int = start
        self.ghosts = support(resampler) // 2 + 1
        shape = np.array([stop - self.start, *lattice.shape[1:]]) + 2 * self.ghosts + 1
        self.layers = [np.zeros(shape) for _ in range(1 + interlaced)]

    def add(self, position: NDArray, weight: NDArray) -> None:
        """Paint finite positions (n, 3) with their weights."""
        lattice, rows = self.lattice, np.empty((len(weight), 4))
        corner = np.array([lattice.axis(dim)[0] for dim in range(3)])
        planes = _sort(position, weight, corner, np.array(lattice.cell), np.array(lattice.shape), rows)
        if not self.private:
            rows = exchange(self.comm, rows, np.diff(planes[self.edges]))
        for i, layer in enumerate(self.layers):
            shift = self.ghosts + i / 2 - np.array([self.start, 0, 0])
            if self.resampler in SPLINES:
                _depositor(SPLINES[self.resampler])(rows, shift, layer)
            elif len(rows):
                methods[self.resampler].paint(layer, rows[:, :3], mass=rows[:, 3], transform=Affine(3, translate=shift))

    def finish(self) -> list[NDArray]:
        """This rank's slab, and with interlacing a second, of the objects moved by half a cell."""
        first = (self.start - self.ghosts, -self.ghosts, -self.ghosts)
        return [wrap(self.comm, self.layers.pop(0), first, self.lattice.shape) for _ in range(len(self.layers))]
