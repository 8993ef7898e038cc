"""The box and the nodes of a power spectrum, as nbodykit and pmesh define them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..catalogs.columns import Column, ColumnReader
from ..catalogs.summary import RunningSummary
from ..grids.assignment import MassAssignment
from ..grids.lattice import Lattice
from ..grids.paint import Points
from ..grids.transform import fast_size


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
    running = RunningSummary()
    for points in reader.chunks(lambda xyz: Points(xyz, np.ones(len(xyz)))):
        running.add(points)
    summary = running.finish(catalog.comm)
    if not summary.count:
        raise ValueError(
            f"{label} has no objects: it is empty, or column {selection!r} selects none"
        )
    size = np.ceil((summary.high - summary.low) * (1.0 + np.asarray(padding)))
    return Box(size, (summary.low + summary.high) / 2)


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
