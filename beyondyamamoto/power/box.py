"""The box, the nodes and the bins of a power spectrum, as nbodykit and pmesh define them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from nbodykit.algorithms.fftpower import _find_unique_edges
from numpy.typing import ArrayLike, NDArray

from ..checks import ROUNDING, check_bin_count
from ..files.columns import Column, ColumnReader
from ..maths.points import bounds
from ..mesh.assignment import MassAssignment
from ..mesh.field import Lattice
from ..mesh.transform import fast_size
from ..messages import named, option, warn
from .options import PowerOptions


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
    for low, high in reader.chunks(bounds):
        ends = np.minimum(ends, [low, -high])
    catalog.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MIN)
    low, high = ends[0], -ends[1]
    if np.isinf(ends).any():
        raise ValueError(
            f"{label} has no objects: it is empty, or column {selection!r} selects none"
        )
    size = np.ceil((high - low) * (1.0 + np.asarray(padding)))
    return Box(size, (low + high) / 2)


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


class KBins(NamedTuple):
    """The bin edges in h/Mpc, and for dk=0 the one k of each bin."""

    edges: NDArray
    centres: NDArray | None


def k_bins(mesh: Any, options: PowerOptions, on_mesh: bool) -> KBins:
    """The edges in the ``options``, or else nbodykit's bins for them and an FKP ``mesh``.

    If the field is taken ``on_mesh``, bins beyond its Nyquist frequency bring a warning.
    """
    pm = mesh.pm
    if options.edges is not None:
        # nbodykit's own last bin has its middle up to the Nyquist frequency.
        if on_mesh:
            _check_nyquist(
                pm, f"The last of the edges, {options.edges[-1]:g},", options.edges[-2:].mean()
            )
        return KBins(options.edges, None)
    fundamental = 2 * np.pi / pm.BoxSize
    dk = fundamental.max() if options.dk is None else options.dk
    kmax = options.kmax or np.pi * pm.Nmesh.min() / pm.BoxSize.max() + dk / 2
    first_edge = options.kmin + dk if dk else max(options.kmin, fundamental.min())
    if kmax <= first_edge:
        raise ValueError(
            f"{option('kmin', options.kmin, 'g')}, {option('kmax', kmax, 'g')} and "
            f"{option('dk', dk, 'g')} leave no bin; raise {named('kmax')} or lower "
            f"{named('dk')}"
        )
    if dk:
        check_bin_count((kmax - options.kmin) / dk, option("dk", dk, "g"))
        bins = KBins(np.arange(options.kmin, kmax, dk), None)
    else:
        coordinates = [k.real for k in pm.create_coords("complex")]
        bins = KBins(*_find_unique_edges(coordinates, fundamental, kmax, pm.comm))
    if on_mesh and options.kmax is not None:
        _check_nyquist(pm, option("kmax", kmax, "g"), min(kmax, bins.edges[-1]))
    return bins


def _check_nyquist(pm: Any, subject: str, k: float) -> None:
    nyquist = (np.pi * pm.Nmesh / pm.BoxSize).min()
    if k > nyquist * (1 + ROUNDING):
        needed = np.maximum(np.ceil(k * pm.BoxSize / np.pi).astype(int), pm.Nmesh)
        warn(
            f"{subject} is above the mesh's Nyquist frequency, {nyquist:.4g} h/Mpc, so the last "
            f"bins are aliased. Leave them out, or raise {named('Nmesh')} from "
            f"{pm.Nmesh} to {needed}."
        )
