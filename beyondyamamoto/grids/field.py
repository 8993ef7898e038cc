"""A real field on a lattice of nodes, held in slabs along x."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .collective import Comm, add_planes, allsum, slab_edges

Triple = tuple[float, ...]


@dataclass(frozen=True)
class Lattice:
    """Nodes at ``anchor + (first + i) * cell``, for i below ``shape``. The observer is at 0."""

    shape: tuple[int, ...]
    cell: Triple
    anchor: Triple
    first: tuple[int, ...]

    def axis(self, dim: int) -> NDArray:
        """The nodes' coordinates along one axis."""
        return self.anchor[dim] + (self.first[dim] + np.arange(self.shape[dim])) * self.cell[dim]

    def around(self, low: NDArray, high: NDArray, margin: int) -> "Lattice":
        """The same nodes, covering the corners ``low`` and ``high`` with ``margin`` cells to spare."""
        first = np.floor((low - self.anchor) / self.cell).astype(int) - margin
        last = np.ceil((high - self.anchor) / self.cell).astype(int) + margin
        return replace(self, shape=tuple((last - first + 1).tolist()), first=tuple(first.tolist()))

    def slab(self, comm: Comm) -> NDArray:
        """The planes along x that this rank holds."""
        return np.arange(*slab_edges(self.shape[0], comm.size)[comm.rank : comm.rank + 2])


def wrap(comm: Comm, block: NDArray, first: tuple[int, ...], shape: tuple[int, ...]) -> NDArray:
    """This rank's slab of a periodic mesh, after every rank adds a block that starts at node ``first``."""
    (_, fy, fz), (nx, ny, nz) = first, shape
    planes = np.zeros((len(block), ny, nz))
    for y in range(fy // ny * ny, fy + block.shape[1], ny):
        for z in range(fz // nz * nz, fz + block.shape[2], nz):
            y0, z0 = max(y, fy), max(z, fz)
            piece = block[:, y0 - fy : y + ny - fy, z0 - fz : z + nz - fz]
            planes[:, y0 - y : y0 - y + piece.shape[1], z0 - z : z0 - z + piece.shape[2]] += piece
    del block
    return add_planes(comm, planes, (first[0] + np.arange(len(planes))) % nx, slab_edges(nx, comm.size))


@dataclass(frozen=True, eq=False)
class Field:
    """The weight on each node.

    ``inner`` and ``outer`` are distances from the observer between which the painted
    objects lie. Interlacing and compensation leave faint ripples beyond them.
    """

    lattice: Lattice
    comm: Comm
    values: NDArray  # (planes of this rank, ny, nz)
    inner: float = 0.0
    outer: float = np.inf

    @cached_property
    def x(self) -> NDArray:
        """The coordinate of each of this rank's planes."""
        return self.lattice.axis(0)[self.lattice.slab(self.comm)]

    @cached_property
    def spans(self) -> NDArray:
        """The start and stop of the nodes that are not zero in each row along z: (planes, ny, 2)."""
        filled = self.values != 0
        spans = np.stack([filled.argmax(axis=2), filled.shape[2] - filled[..., ::-1].argmax(axis=2)], axis=-1)
        return spans * filled.any(axis=2)[..., None]

    def radii(self) -> Iterator[NDArray]:
        """The distance of each node from the observer, a plane at a time."""
        across = self.lattice.axis(1)[:, None] ** 2 + self.lattice.axis(2) ** 2
        return (np.sqrt(x**2 + across) for x in self.x)

    def plus(self, factor: float, other: "Field") -> "Field":
        """self + factor * other, on the same lattice."""
        values = factor * other.values
        values += self.values
        return Field(self.lattice, self.comm, values, min(self.inner, other.inner), max(self.outer, other.outer))

    def shifted(self, cells: float) -> "Field":
        """The same values on nodes moved by ``cells`` along each axis."""
        step = cells * np.array(self.lattice.cell)
        lattice, length = replace(self.lattice, anchor=tuple(self.lattice.anchor + step)), float(np.linalg.norm(step))
        return Field(lattice, self.comm, self.values, max(self.inner - length, 0.0), self.outer + length)

    def folded(self, lattice: Lattice) -> "Field":
        """The field wrapped onto a smaller periodic lattice, first node on first node."""
        start = int(slab_edges(self.lattice.shape[0], self.comm.size)[self.comm.rank])
        return Field(lattice, self.comm, wrap(self.comm, self.values, (start, 0, 0), lattice.shape))

    def moved_to(self, lattice: Lattice) -> "Field":
        """The field on another block of the same nodes, cut off or padded with zeros."""
        if lattice == self.lattice:
            return self
        shift = np.subtract(self.lattice.first, lattice.first)
        index = [self.lattice.slab(self.comm), np.arange(self.lattice.shape[1]), np.arange(self.lattice.shape[2])]
        kept = [(i + s >= 0) & (i + s < n) for i, s, n in zip(index, shift, lattice.shape, strict=True)]
        x, y, z = (i[keep] + s for i, keep, s in zip(index, kept, shift, strict=True))
        planes = np.zeros((len(x), *lattice.shape[1:]))
        for plane, i in zip(planes, np.flatnonzero(kept[0]), strict=True):
            plane[np.ix_(y, z)] = self.values[i][np.ix_(kept[1], kept[2])]
        values = add_planes(self.comm, planes, x, slab_edges(lattice.shape[0], self.comm.size))
        return replace(self, lattice=lattice, values=values)

    def radial_histogram(self, edges: NDArray) -> NDArray:
        """The sum of |field| below, between and above ``edges`` of distance."""
        total = np.zeros(len(edges) + 1)
        for r, plane in zip(self.radii(), self.values, strict=True):
            total += np.bincount(np.searchsorted(edges, r.ravel(), side="right"), abs(plane).ravel(), len(total))
        return allsum(self.comm, total)

    def faded(self, inner: tuple[float, float], outer: tuple[float, float]) -> "Field":
        """The field faded in between the distances ``inner``, and out between ``outer``.

        Ripples alternate from node to node. A sharp cut would turn them into large-scale power.
        """
        values = self.values.copy()
        for plane, r in zip(values, self.radii(), strict=True):
            edge = (r < inner[1]) | (r > outer[0])
            ramp = np.interp(r[edge], [*inner, *outer], [0, 1, 1, 0])
            plane[edge] *= ramp * ramp * (3 - 2 * ramp)
        return replace(self, values=values)

    def faded_at_faces(self) -> "Field":
        """The same for the three outermost planes of the lattice."""
        x, y, z = (
            np.interp(np.minimum(range(n), range(n)[::-1]), range(4), [1 / 8, 1 / 2, 7 / 8, 1]) for n in self.lattice.shape
        )
        values = self.values * (y[:, None] * z)
        values *= x[self.lattice.slab(self.comm), None, None]
        return replace(self, values=values)

    def sample(self, count: int, power: float) -> NDArray:
        """Rows of x, y, z and weight that stand for |field|^power, the same on any number of ranks.

        Nodes are drawn in proportion to the root of |field|, so that faint regions are found too.
        """
        index = self.lattice.slab(self.comm)
        sums = np.zeros(self.lattice.shape[0])
        sums[index] = [np.sqrt(abs(plane)).sum() for plane in self.values]
        edges = np.append(0, np.cumsum(allsum(self.comm, sums)))
        draws = np.sort(np.random.default_rng(0).random(count)) * edges[-1]
        rows = np.zeros((count, 4))
        for i, x, plane in zip(index, self.x, self.values, strict=True):
            mine = slice(*np.searchsorted(draws, edges[i : i + 2]))
            flat = np.searchsorted(np.cumsum(np.sqrt(abs(plane)))[:-1], draws[mine] - edges[i], side="right")
            y, z = np.divmod(flat, plane.shape[1])
            columns = np.full(len(y), x), self.lattice.axis(1)[y], self.lattice.axis(2)[z], abs(plane[y, z])
            rows[mine] = np.column_stack(columns)
        rows = allsum(self.comm, rows)
        weight = (rows[:, 3] / rows[:, 3].max()) ** (power - 0.5) if edges[-1] else np.ones(count)
        return np.column_stack([rows[:, :3], weight / weight.sum()])
