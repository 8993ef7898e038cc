"""The box, nodes and k bins of a power spectrum, as nbodykit and pmesh define them."""

from typing import Any

import numpy as np
from nbodykit.algorithms.convpower import catalog
from nbodykit.algorithms.convpower.catalogmesh import FKPCatalogMesh
from nbodykit.algorithms.convpower.fkp import _cast_mesh
from nbodykit.algorithms.fftpower import _find_unique_edges
from numpy.typing import NDArray

from ..grids.field import Lattice
from ..grids.tally import Tally
from ..grids.transform import frequencies
from .columns import Column, Reader
from .notices import warn


def _extent(source: Any, position: str, selection: str, species: str) -> tuple[NDArray, NDArray]:
    """The corners that bound the selected data or randoms."""
    reader = Reader(source[species], f"the {species}", [Column(position, "position", shape=(3,))], selection)
    tally = Tally()
    for _ in reader.chunks(lambda points: tally.add(points, np.ones(len(points)))):
        pass
    summary = tally.finish(source.comm)
    if not summary.count:
        raise ValueError(f"the {species} has no objects: it is empty, or column {selection!r} selects none")
    return summary.low, summary.high


class FKPCatalog(catalog.FKPCatalog):
    """nbodykit's ``FKPCatalog``, with the same box found by a quicker pass that checks the positions.

    nbodykit's own pass raises on a rank that has no selected randoms, and leaves the other ranks waiting.
    """

    def _define_bbox(self, position: str, selection: str, species: str) -> tuple[NDArray, NDArray]:
        low, high = _extent(self, position, selection, species)
        size = self.attrs["BoxSize"]
        return np.ceil((high - low) * (1.0 + self.attrs["BoxPad"])) if size is None else size, 0.5 * (low + high)


def as_mesh(source: Any, Nmesh: Any) -> Any:
    """nbodykit's conversion of a catalogue to a mesh."""
    if type(source) is catalog.FKPCatalog:
        mesh = _with_source(_cast_mesh(source.view(FKPCatalog), Nmesh), source)
    else:
        mesh = _cast_mesh(source, Nmesh)
    size, centre = mesh.attrs["BoxSize"], mesh.attrs["BoxCenter"]
    if not (np.isfinite([size, centre]).all() and np.all(size > 0) and np.all(mesh.attrs["Nmesh"] > 1)):
        for species in ("randoms", "data"):
            if mesh.source[species].csize:
                _extent(mesh.source, mesh._uncentered_position, mesh.selection, species)  # names a bad position
        raise ValueError(f"BoxSize={size}, BoxCenter={centre} and Nmesh={mesh.attrs['Nmesh']} do not make a 3D mesh")
    return mesh


def common_box(first: Any, second: Any) -> tuple[Any, Any]:
    """The two meshes in one box. A mesh that must change is copied."""
    if second.comm != first.comm:
        raise ValueError("first and second have different communicators; create both with the same comm=")
    sizes, centres, shapes = (np.array([mesh.attrs[name] for mesh in (first, second)])
                              for name in ("BoxSize", "BoxCenter", "Nmesh"))  # fmt: skip
    if all(np.array_equal(*pair) for pair in (sizes, centres, shapes)):
        return first, second
    if second.source is first.source:  # nbodykit's rule: along each axis, the longer box
        size, centre = sizes.max(axis=0), centres[sizes.argmax(axis=0), np.arange(3)]
    else:
        low, high = (centres - sizes / 2).min(axis=0), (centres + sizes / 2).max(axis=0)
        size, centre = high - low, (low + high) / 2

    one, two = (_like(mesh, mesh.source, size, centre, shapes.max(axis=0)) for mesh in (first, second))
    return one, two


def _like(mesh: Any, source: Any, size: NDArray, centre: NDArray, shape: NDArray) -> Any:
    names = ("dtype", "selection", "comp_weight", "fkp_weight", "nbar", "value", "interlaced", "compensated", "resampler")
    options = {name: getattr(mesh, name) for name in names}
    return FKPCatalogMesh(source, size, centre, shape, position=mesh._uncentered_position, **options)


def _with_source(mesh: Any, source: Any) -> Any:
    return _like(mesh, source, *(mesh.attrs[name] for name in ("BoxSize", "BoxCenter", "Nmesh")))


def replace_data(mesh: Any, data: Any, P0: float | None = None) -> Any:
    """An FKP mesh with the randoms, box and settings of ``mesh``, and other data.

    This skips the passes over the randoms that ``FKPCatalog`` and ``to_mesh`` make.
    ``P0`` sets the FKP weights, as it does in ``FKPCatalog``.
    """
    if not isinstance(mesh, FKPCatalogMesh):
        raise TypeError(f"mesh must come from FKPCatalog.to_mesh, not be a {type(mesh).__name__}")
    source = FKPCatalog(data, mesh.source["randoms"], BoxPad=mesh.attrs["BoxPad"], P0=P0, nbar=mesh.nbar)
    return _with_source(mesh, source)


def lattice_of(mesh: Any, cell_offset: float) -> Lattice:
    """pmesh's nodes, which start at BoxCenter and wrap, listed from the lowest coordinate up."""
    shape, size = np.array(mesh.attrs["Nmesh"]), mesh.attrs["BoxSize"]
    first = np.ceil(-shape / 2 - cell_offset).astype(int)
    return Lattice(*(tuple(part.tolist()) for part in (shape, size / shape, mesh.attrs["BoxCenter"], first)))


def wavenumbers(mesh: Any) -> tuple[NDArray, ...]:
    """k for each index along each axis, rounded exactly as pmesh rounds it."""
    pm, axes = mesh.pm, []
    coords, indices = pm.create_coords("complex"), pm.create_coords("complex", return_indices=True)
    for n, size, k, index in zip(pm.Nmesh, pm.BoxSize, coords, indices, strict=True):
        axis = (2 * np.pi * frequencies(n) / size).astype(k.real.dtype)
        for where, values in pm.comm.allgather((index.ravel(), k.real.ravel())):
            right = 2 * where + 1 != n  # on an odd mesh pmesh gives the middle index an alias of its frequency
            axis[where[right]] = values[right]
        axes.append(axis)
    return tuple(axes)


def k_edges(mesh: Any, kmin: float, kmax: float | None, dk: float | None) -> tuple[NDArray, NDArray | None]:
    """The bin edges, and for dk=0 the k of each bin."""
    pm = mesh.pm
    dk = 2 * np.pi / pm.BoxSize.min() if dk is None else dk
    stop = np.pi * pm.Nmesh.min() / pm.BoxSize.max() + dk / 2 if kmax is None else kmax
    if stop <= max(kmin + dk, 2 * np.pi / pm.BoxSize.max() * (dk == 0)):
        raise ValueError(f"kmin={kmin:g}, kmax={stop:g} and dk={dk:g} leave no bin; raise kmax or lower dk")
    if dk:
        edges, centres = np.arange(kmin, stop, dk), None
    else:
        edges, centres = _find_unique_edges(
            [k.real for k in pm.create_coords("complex")], 2 * np.pi / pm.BoxSize, stop, pm.comm
        )
    nyquist = (np.pi * pm.Nmesh / pm.BoxSize).min()
    if kmax is not None and min(kmax, edges[-1]) > nyquist * (1 + 1e-9):
        needed = np.ceil(kmax * pm.BoxSize / np.pi).astype(int)
        warn(f"kmax={kmax:g} is above the mesh's Nyquist frequency, {nyquist:.4g} h/Mpc, so the last bins are aliased and "
             f"lack modes. Lower kmax, or raise Nmesh from {pm.Nmesh} to {needed}.")  # fmt: skip
    return edges, centres
