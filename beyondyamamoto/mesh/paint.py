"""Painting objects on a periodic lattice, with the same result as pmesh."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Callable, Iterable

import numpy as np
from numpy.typing import NDArray
from pmesh.window import Affine, methods

from ..checks import ROUNDING
from ..maths.jit import compiled
from ..maths.points import CHUNK, WEIGHT, Points
from ..parallel.collective import Comm, exchange, slab_edges
from ..parallel.machine import thread_count, thread_map, thread_slices
from ..parallel.memory import slab_bytes
from .assignment import MassAssignment
from .field import Field, Lattice, wrap_block

# The number of nodes that each B-spline touches along an axis. pmesh paints the other resamplers.
_SPLINE_WIDTHS = {
    "nnb": 1,
    "nearest": 1,
    "cic": 2,
    "linear": 2,
    "tsc": 3,
    "quadratic": 3,
    "pcs": 4,
    "cubic": 4,
}
_STRIPES = 16  # of planes for each thread, so that they share a survey of any shape evenly
_RANGE_STEP = 1 / 16  # cells
_BYTES_PER_OBJECT = 100  # of a chunk that is being painted
WHOLE_MESH_CELLS = 2**23  # the largest mesh of which every rank may hold a copy

_STRIPS = 16  # each plane is sorted into this many strips, so that painting stays in cache


def paint(
    comm: Comm,
    chunks: Iterable[Points],
    objects: int,
    lattice: Lattice,
    assignment: MassAssignment,
) -> Field:
    """Paint a catalogue. The field is not compensated.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    chunks : iterable of Points
        This rank's objects. Every rank has the same number of chunks.
    objects : int
        About how many objects there are on all the ranks.
    lattice : Lattice
        The nodes.
    assignment : MassAssignment
        The resampler, and whether to interlace.
    """
    painter = Painter(lattice, comm, assignment, objects)
    for points in chunks:
        painter.add(points)
    return painter.finish()


def painting_bytes(lattice: Lattice, assignment: MassAssignment, ranks: int) -> float:
    """What `paint` takes on each of so many ``ranks``, for a ``lattice`` and an ``assignment``."""
    ghosts = 2 * assignment.ghost_cells + 1
    sharing = 1 if np.prod(lattice.shape, dtype=float) <= WHOLE_MESH_CELLS else ranks
    block = slab_bytes(np.add(lattice.shape, [ghosts * sharing, ghosts, ghosts]), sharing)
    blocks = 2 if assignment.interlaced else 1
    return blocks * block + slab_bytes(lattice.shape, ranks) + _BYTES_PER_OBJECT * CHUNK


def with_distances(field: Field, r_min: float, r_max: float, assignment: MassAssignment) -> Field:
    """Record between which distances a field has mass.

    Parameters
    ----------
    field : Field
        A painted field.
    r_min, r_max : float
        The range of its objects' distances, in Mpc/h.
    assignment : MassAssignment
        How far they were spread.
    """
    spread = assignment.reach * max(field.lattice.cell)
    # Rounded outwards, so that the mocks of a survey have the same range, and can share a fit.
    step = _RANGE_STEP * max(field.lattice.cell)
    low = float(step * np.floor((r_min - spread) / step))
    return replace(field, r_min=max(low, 0.0), r_max=float(step * np.ceil((r_max + spread) / step)))


class Painter:
    """Takes objects a chunk at a time. Every method is collective.

    When a small mesh takes many objects, each rank paints a copy of the whole mesh.
    Otherwise the objects go to the rank that holds their plane. The parameters are `paint`'s.
    """

    def __init__(
        self, lattice: Lattice, comm: Comm, assignment: MassAssignment, objects: int
    ) -> None:
        self.lattice = lattice
        self.comm = comm
        self.assignment = assignment
        self.edges = slab_edges(lattice.shape[0], comm.size)
        self.whole_mesh = np.prod(lattice.shape) <= min(WHOLE_MESH_CELLS, objects / comm.size)
        self.start = 0 if self.whole_mesh else int(self.edges[comm.rank])
        stop = lattice.shape[0] if self.whole_mesh else self.edges[comm.rank + 1]
        shape = np.array([stop - self.start, *lattice.shape[1:]]) + 2 * assignment.ghost_cells + 1
        self.shifts = [0, 1 / 2] if assignment.interlaced else [0]  # in cells
        self._rows = np.empty((0, WEIGHT + 1))  # used again, since fresh memory is slow to touch
        self.blocks = [np.zeros(shape) for _ in self.shifts]

    def add(self, points: Points) -> None:
        """Paint ``points``, whose positions are finite."""
        lattice = self.lattice
        resampler = self.assignment.resampler.lower()
        corner = np.array([lattice.axis(dim)[0] for dim in range(3)])
        place = (corner, np.array(lattice.cell), np.array(lattice.shape))

        if len(self._rows) < len(points.weight):
            self._rows = np.empty((len(points.weight), WEIGHT + 1))

        def sort(part: slice) -> tuple[NDArray, NDArray]:
            rows = self._rows[part]
            return rows, sorted_rows(points.position[part], points.weight[part], *place, rows)

        runs = thread_map(sort, thread_slices(len(points.weight)))
        if self.comm.size > 1 and not self.whole_mesh:
            ((rows, plane_starts),) = runs
            self._deposit([exchange(self.comm, rows, np.diff(plane_starts[self.edges]))])
        elif len(runs) == 1 or resampler not in _SPLINE_WIDTHS:
            self._deposit([rows for rows, _ in runs])
        else:
            # Threads take every second stripe of planes at a time, so that no two touch one node.
            width = max(
                lattice.shape[0] // (_STRIPES * thread_count()), self.assignment.support + 1
            )
            cuts = [*range(0, lattice.shape[0], width), lattice.shape[0]]
            stripes = [
                [rows[starts[low] : starts[high]] for rows, starts in runs]
                for low, high in zip(cuts, cuts[1:])
            ]
            for parity in (0, 1):
                thread_map(self._deposit, stripes[parity::2])

    def _deposit(self, runs: list[NDArray]) -> None:
        resampler = self.assignment.resampler.lower()
        for shift, block in zip(self.shifts, self.blocks):
            offset = self.assignment.ghost_cells + shift - np.array([self.start, 0.0, 0.0])
            for rows in filter(len, runs):
                if resampler in _SPLINE_WIDTHS:
                    depositor(_SPLINE_WIDTHS[resampler])(rows, offset, block)
                else:
                    moved = Affine(3, translate=offset)
                    methods[resampler].paint(
                        block, rows[:, :WEIGHT], mass=rows[:, WEIGHT], transform=moved
                    )

    def finish(self) -> Field:
        """The field of all the objects."""
        del self._rows
        field = self._next_block()
        if self.assignment.interlaced:
            return self.assignment.interlace(field, self._next_block())
        return field

    def _next_block(self) -> Field:
        ghosts = self.assignment.ghost_cells
        first = (self.start - ghosts, -ghosts, -ghosts)
        values = wrap_block(self.comm, self.blocks.pop(0), first, self.lattice.shape)
        return Field(self.lattice, self.comm, values)


@compiled
def _wrapped(u: float, period: float) -> float:
    if 0 <= u < period:
        return u
    u -= period * np.floor(u / period)
    return u if 0 <= u < period else 0.0


@compiled
def sorted_rows(
    position: NDArray, weight: NDArray, corner: NDArray, cell: NDArray, shape: NDArray, out: NDArray
) -> NDArray:
    """Write rows of x, y, z and weight, in cells and wrapped, sorted by plane and strip.

    Returns the first row of each plane.

    Parameters
    ----------
    position, weight : ndarray
        The objects.
    corner, cell, shape : ndarray, (3,)
        The lowest node, and the sizes of a cell and of the mesh.
    out : ndarray, (n, 4)
        Space for the rows.
    """

    x0, y0, z0 = corner
    dx, dy, dz = cell
    nx, ny, nz = shape.astype(np.float64)
    keys = np.empty(len(weight), np.uint32)
    starts = np.zeros(shape[0] * _STRIPS + 1, np.uint64)
    strips_per_cell = (_STRIPS - ROUNDING) / ny  # so that rounding cannot make a strip too many
    for i in range(len(weight)):
        x = _wrapped((position[i, 0] - x0) / dx, nx)
        y = _wrapped((position[i, 1] - y0) / dy, ny)
        keys[i] = np.int32(x) * _STRIPS + np.int32(y * strips_per_cell)
    counts = starts[1:]
    for key in keys:
        counts[key] += np.uint64(1)
    starts = np.cumsum(starts)
    plane_starts = starts[::_STRIPS].astype(np.int64)
    for i in range(len(weight)):
        row = starts[keys[i]]
        starts[keys[i]] = row + np.uint64(1)
        out[row, 0] = _wrapped((position[i, 0] - x0) / dx, nx)
        out[row, 1] = _wrapped((position[i, 1] - y0) / dy, ny)
        out[row, 2] = _wrapped((position[i, 2] - z0) / dz, nz)
        out[row, WEIGHT] = weight[i]
    return plane_starts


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
        second = 2 / 3 - t * t * (1 - t / 2)
        third = 2 / 3 - s * s * (1 - s / 2)
        return first, (s * s * s / 6, second, third, t * t * t / 6)
    return first, (1.0, 0.0, 0.0, 0.0)


@lru_cache(maxsize=None)
def depositor(width: int) -> Callable[[NDArray, NDArray, NDArray], None]:
    """The painting loop for a B-spline of this ``width``, which the compiler then unrolls."""

    @compiled
    def deposit(rows: NDArray, offset: NDArray, block: NDArray) -> None:
        flat = block.ravel()
        _, ny, nz = block.shape
        for n in range(len(rows)):
            x, x_weights = _spline(width, rows[n, 0] + offset[0])
            y, y_weights = _spline(width, rows[n, 1] + offset[1])
            z, z_weights = _spline(width, rows[n, 2] + offset[2])
            for i in range(width):
                for j in range(width):
                    weight = rows[n, WEIGHT] * x_weights[i] * y_weights[j]
                    node = np.uint64(((x + i) * ny + y + j) * nz + z)
                    for k in range(width):
                        flat[node + np.uint64(k)] += weight * z_weights[k]

    return deposit
