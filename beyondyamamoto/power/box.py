"""The box and the nodes of a power spectrum, as nbodykit and pmesh define them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from ..catalogs.columns import Column, ColumnReader
from ..grids.assignment import MassAssignment
from ..grids.lattice import Lattice
from ..grids.transform import fast_size
from ..maths.jit import compiled


class Box(NamedTuple):
    """The sides and the centre of a box, in Mpc/h."""

    size: NDArray
    centre: NDArray

    @classmethod
    def of_mesh(cls, mesh: Any) -> Box:
        """The box of an FKP ``mesh``."""
        return cls(mesh.attrs["BoxSize"], mesh.attrs["BoxCenter"])

    @property
    def low(self) -> NDArray:
        """The lowest corner."""
        return self.centre - self.size / 2

    @property
    def high(self) -> NDArray:
        """The highest corner."""
        return self.centre + self.size / 2

    def around(self, other: Box) -> Box:
        """The smallest box that holds this one and the ``other``."""
        low = np.minimum(self.low, other.low)
        high = np.maximum(self.high, other.high)
        return Box(high - low, (low + high) / 2)


def fitted_box(
    catalog: Any,
    label: str,
    padding: ArrayLike,
    position: str = "Position",
    selection: str = "Selection",
) -> Box:
    """nbodykit's box around a catalogue, found by one pass that checks the positions. Collective.

    Parameters
    ----------
    catalog : CatalogSource
        Usually the randoms.
    label : str
        Its name in messages.
    padding : float or three floats
        ``BoxPad``: the share by which each side is lengthened, before it is rounded up.
    position, selection : str, optional
        The names of the columns.
    """
    reader = ColumnReader(catalog, label, [Column(position, "position", shape=(3,))], selection)
    ends = np.full((2, 3), np.inf)  # the lowest corner, and minus the highest
    for bounds in reader.chunks(_bounds):
        ends = np.minimum(ends, bounds)
    catalog.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MIN)
    low, high = ends[0], -ends[1]
    if np.isinf(ends).any():
        raise ValueError(
            f"{label} has no objects: it is empty, or column {selection!r} selects none"
        )
    size = np.ceil((high - low) * (1.0 + np.asarray(padding)))
    return Box(size, (low + high) / 2)


@compiled
def _bounds(position: NDArray) -> NDArray:
    low_x = low_y = low_z = np.inf
    high_x = high_y = high_z = -np.inf
    for i in range(len(position)):
        x, y, z = position[i, 0], position[i, 1], position[i, 2]
        low_x, low_y, low_z = min(low_x, x), min(low_y, y), min(low_z, z)
        high_x, high_y, high_z = max(high_x, x), max(high_y, y), max(high_z, z)
    return np.array([[low_x, low_y, low_z], [-high_x, -high_y, -high_z]])


def cubic_cells(size: NDArray, cellsize: float) -> Lattice:
    """A quick mesh with cells of ``cellsize`` that is at least ``size`` long on each side."""
    shape = np.array([fast_size(int(count)) for count in np.ceil(size / cellsize)])
    return Lattice.of_box(shape, shape * cellsize)


def lattice_of(mesh: Any, cell_offset: float) -> Lattice:
    """pmesh's nodes, which start at BoxCenter and wrap, listed from the lowest coordinate up.

    Parameters
    ----------
    mesh : FKPCatalogMesh
        The user's mesh.
    cell_offset : float
        The shift in cells that the nodes will be given, which decides where they wrap.
    """
    return box_lattice(Box.of_mesh(mesh), mesh.attrs["Nmesh"], cell_offset)


def box_lattice(box: Box, Nmesh: ArrayLike, cell_offset: float) -> Lattice:
    """The same as `lattice_of`, for a ``box`` with ``Nmesh`` nodes."""
    shape = np.array(Nmesh)
    return Lattice(
        shape=tuple(shape.tolist()),
        cell=tuple((box.size / shape).tolist()),
        anchor=tuple(box.centre.tolist()),
        first=tuple(np.ceil(-shape / 2 - cell_offset).astype(int).tolist()),
    )


def assignment_of(mesh: Any) -> MassAssignment:
    """How an FKP ``mesh`` is painted."""
    return MassAssignment(mesh.resampler, bool(mesh.interlaced), np.dtype(mesh.dtype).kind == "c")
