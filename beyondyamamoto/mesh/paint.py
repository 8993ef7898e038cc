"""Painting objects on a periodic lattice, with the same result as pmesh."""

from __future__ import annotations

from dataclasses import replace
from typing import Iterable

import numpy as np
from numpy.typing import NDArray
from pmesh.window import Affine, methods

from ..maths.points import CHUNK, Points
from ..parallel.collective import Comm, exchange, slab_edges
from ..parallel.memory import slab_bytes
from ..parallel.threads import thread_count, thread_map, thread_slices
from .assignment import MassAssignment
from .field import Field, wrap_block
from .lattice import Lattice
from .splines import WEIGHT, depositor, sorted_rows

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
