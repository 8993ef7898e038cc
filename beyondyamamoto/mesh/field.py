"""The nodes of a mesh, and a real field on them that is held in slabs along x."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Iterator

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from ..maths.jit import compiled
from ..parallel.collective import Comm, add_planes, exchange, slab_edges, sum_over_ranks
from ..parallel.machine import thread_map


@dataclass(frozen=True)
class Lattice:
    """Nodes at ``anchor + (first + i) * cell``, for i below ``shape``. The observer is at 0.

    Parameters
    ----------
    shape : tuple of int
        The number of nodes along x, y and z.
    cell : tuple of float
        Their spacing in Mpc/h.
    anchor : tuple of float, default (0, 0, 0)
        The position of any one node of the unbounded lattice, in Mpc/h.
    first : tuple of int, default (0, 0, 0)
        The number of cells from the anchor to the lowest node.
    """

    shape: tuple[int, ...]
    cell: tuple[float, ...]
    anchor: tuple[float, ...] = (0.0, 0.0, 0.0)
    first: tuple[int, ...] = (0, 0, 0)

    @classmethod
    def of_box(cls, Nmesh: ArrayLike, BoxSize: ArrayLike) -> Lattice:
        """A lattice of ``Nmesh`` nodes in a box of sides ``BoxSize``, placed nowhere special."""
        shape = np.broadcast_to(Nmesh, 3).astype(int)
        cell = np.broadcast_to(BoxSize, 3) / shape
        return cls(tuple(shape.tolist()), tuple(cell.tolist()))

    def axis(self, dim: int) -> NDArray:
        """The nodes' coordinates along axis ``dim``, in Mpc/h."""
        return self.anchor[dim] + (self.first[dim] + np.arange(self.shape[dim])) * self.cell[dim]

    def around(self, low: NDArray, high: NDArray, margin: int) -> Lattice:
        """Another block of the same nodes.

        Parameters
        ----------
        low, high : ndarray, (3,)
            The corners to cover, in Mpc/h.
        margin : int
            The cells to spare on each side.
        """
        first = np.floor((low - self.anchor) / self.cell).astype(int) - margin
        last = np.ceil((high - self.anchor) / self.cell).astype(int) + margin
        return replace(self, shape=tuple((last - first + 1).tolist()), first=tuple(first.tolist()))

    def slab(self, comm: Comm) -> NDArray:
        """The indices of the planes along x that this rank of ``comm`` holds."""
        start, stop = slab_edges(self.shape[0], comm.size)[comm.rank : comm.rank + 2]
        return np.arange(start, stop)


def wrap_block(
    comm: Comm, block: NDArray, first: tuple[int, ...], shape: tuple[int, ...]
) -> NDArray:
    """This rank's slab of a periodic mesh to which every rank adds a block.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    block : ndarray, three-dimensional
        What this rank adds. It may be larger than the mesh.
    first : tuple of int
        The node of the mesh at which the block starts. It may be outside.
    shape : tuple of int
        The mesh's shape.
    """
    nx, ny, nz = shape

    def add(i: int, target: NDArray) -> None:
        for y_block, y_mesh in _periods(first[1], block.shape[1], ny):
            for z_block, z_mesh in _periods(first[2], block.shape[2], nz):
                target[y_mesh, z_mesh] += block[i, y_block, z_block]

    return add_planes(comm, add, (first[0] + np.arange(len(block))) % nx, shape)


def _periods(first: int, length: int, period: int) -> Iterator[tuple[slice, slice]]:
    """Each stretch of a block that lies in one period: its place in the block and in the mesh."""
    for origin in range(first // period * period, first + length, period):
        start = max(origin, first)
        stop = min(origin + period, first + length)
        yield slice(start - first, stop - first), slice(start - origin, stop - origin)


@compiled
def _find_spans(plane: NDArray, spans: NDArray) -> None:
    for j in range(len(plane)):
        start = 0
        stop = plane.shape[1]
        while stop and plane[j, stop - 1] == 0:
            stop -= 1
        while start < stop and plane[j, start] == 0:
            start += 1
        spans[j, 0] = start
        spans[j, 1] = stop


@dataclass(frozen=True, eq=False)
class Field:
    """The weight on each node. Methods that give another field are collective.

    Parameters
    ----------
    lattice : Lattice
        The nodes.
    comm : MPI.Comm
        The ranks that share them.
    values : ndarray, (planes of this rank, ny, nz)
        The weights.
    r_min, r_max : float, optional
        The distances from the observer, in Mpc/h, between which the painted objects lie.
        Interlacing and compensation leave faint ringing beyond them.
    """

    lattice: Lattice
    comm: Comm
    values: NDArray
    r_min: float = 0.0
    r_max: float = np.inf

    @cached_property
    def x(self) -> NDArray:
        """The coordinate of each of this rank's planes."""
        return self.lattice.axis(0)[self.lattice.slab(self.comm)]

    @cached_property
    def spans(self) -> NDArray:
        """The start and stop of the nodes that are not 0 in each row along z: (planes, ny, 2)."""
        spans = np.empty((*self.values.shape[:2], 2), int)
        thread_map(lambda i: _find_spans(self.values[i], spans[i]), range(len(spans)))
        return spans

    @cached_property
    def filled_rows(self) -> list[slice]:
        """For each of this rank's planes, the rows along z outside which it is 0."""
        filled = map(np.flatnonzero, self.spans[..., 1])
        return [
            slice(int(rows[0]), int(rows[-1]) + 1) if len(rows) else slice(0, 0) for rows in filled
        ]

    @cached_property
    def largest(self) -> float:
        """The greatest absolute value on any rank. Collective."""
        own = thread_map(lambda plane: max(plane.max(), -plane.min()), list(self.values))
        return self.comm.allreduce(float(max(own, default=0.0)), MPI.MAX)

    def distances(self) -> Iterator[NDArray]:
        """The distance of each node from the observer, a plane at a time."""
        across = self.lattice.axis(1)[:, None] ** 2 + self.lattice.axis(2) ** 2
        return (np.sqrt(x**2 + across) for x in self.x)

    def plus(self, factor: float, other: Field) -> Field:
        """This field plus ``factor`` times ``other``, which is on the same lattice."""
        values = np.empty_like(self.values)

        def fill(i: int) -> None:
            np.add(self.values[i], factor * other.values[i], out=values[i])

        thread_map(fill, range(len(values)))
        r_min = min(self.r_min, other.r_min)
        return replace(self, values=values, r_min=r_min, r_max=max(self.r_max, other.r_max))

    def shifted(self, cells: float) -> Field:
        """The same values on nodes moved by ``cells`` along each axis."""
        step = cells * np.array(self.lattice.cell)
        length = float(np.linalg.norm(step))
        lattice = replace(self.lattice, anchor=tuple(self.lattice.anchor + step))
        r_min = max(self.r_min - length, 0.0)
        return replace(self, lattice=lattice, r_min=r_min, r_max=self.r_max + length)

    def folded(self, lattice: Lattice) -> Field:
        """The field wrapped onto a smaller periodic ``lattice``, first node on first node."""
        start = int(slab_edges(self.lattice.shape[0], self.comm.size)[self.comm.rank])
        values = wrap_block(self.comm, self.values, (start, 0, 0), lattice.shape)
        return Field(lattice, self.comm, values)

    def moved_to(self, lattice: Lattice) -> Field:
        """The field on ``lattice``, another block of the same nodes: cut off, or padded with 0."""
        if lattice == self.lattice:
            return self
        shift = np.subtract(self.lattice.first, lattice.first)
        starts = np.clip(shift, 0, lattice.shape)
        stops = np.clip(shift + self.lattice.shape, starts, lattice.shape)
        _, *target = map(slice, starts, stops)
        _, *source = map(slice, starts - shift, stops - shift)
        places = self.lattice.slab(self.comm) + shift[0]
        inside = np.flatnonzero((places >= starts[0]) & (places < stops[0]))

        def add(i: int, plane: NDArray) -> None:
            plane[tuple(target)] += self.values[inside[i]][tuple(source)]

        values = add_planes(self.comm, add, places[inside], lattice.shape)
        return replace(self, lattice=lattice, values=values)

    def radial_histogram(self, edges: NDArray) -> NDArray:
        """The sum of the absolute values below, between and above ``edges`` of distance."""
        total = np.zeros(len(edges) + 1)
        for r, plane in zip(self.distances(), self.values):
            bins = np.searchsorted(edges, r.ravel(), side="right")
            total += np.bincount(bins, abs(plane).ravel(), len(total))
        return sum_over_ranks(self.comm, total)


def from_real_field(real: Any, lattice: Lattice) -> Field:
    """The weight on each node. Collective.

    Parameters
    ----------
    real : pmesh.pm.RealField
        A density. On a complex mesh, its real part is taken.
    lattice : Lattice
        Its nodes, with its node 0 as the anchor.
    """
    comm = real.pm.comm
    first = tuple((real.start - np.array(lattice.first)).tolist())
    values = wrap_block(comm, np.asarray(real.value).real, first, lattice.shape)
    values *= np.prod(lattice.cell)
    return Field(lattice, comm, values)


def to_real_field(field: Field, pm: Any) -> Any:
    """The density, as a ``RealField``. Collective.

    Parameters
    ----------
    field : Field
        The weight on each node, on a lattice that starts at pmesh's node 0.
    pm : pmesh.pm.ParticleMesh
        The mesh.
    """
    comm = field.comm
    real = pm.create(type="real")
    first_plane = slab_edges(field.lattice.shape[0], comm.size)[comm.rank]
    pieces = []
    for start, shape in comm.allgather((real.start, real.shape)):
        low = np.subtract(start, [first_plane, 0, 0])
        block = tuple(slice(max(a, 0), max(a + n, 0)) for a, n in zip(low, shape))
        pieces.append(field.values[block].ravel())
    # Slabs arrive in order of rank, and so of x: together they are this rank's block.
    received = exchange(comm, np.concatenate(pieces), [len(piece) for piece in pieces])
    real[...] = received.reshape(real.shape) / np.prod(field.lattice.cell)
    return real
