"""FKP catalogues and their meshes."""

from __future__ import annotations

from functools import wraps
from typing import Any

import numpy as np
from nbodykit.algorithms.convpower import catalog, catalogmesh
from nbodykit.algorithms.convpower.fkp import _cast_mesh, is_valid_crosscorr
from numpy.typing import NDArray

from ..catalogs.columns import Column, ColumnReader
from .box import Box, fitted_box
from .mesh import FKPCatalogMesh, mesh_like

_TRIAL_OBJECTS = 1000  # on each rank, from which the rule of the FKP weights is found
_SAME_WEIGHT = 1e-5  # weights that agree this well follow the rule, in single precision too


class FKPCatalog(catalog.FKPCatalog):
    """nbodykit's ``FKPCatalog``, with the same box and field, both found more quickly.

    nbodykit's own pass raises on a rank that has no selected randoms, and leaves the other ranks
    waiting. This one does not, and it checks the positions.

    Parameters
    ----------
    data, randoms : CatalogSource
        The galaxies and the randoms. With ``randoms=None`` the field is the data alone.
    BoxSize : float or three floats, optional
        In Mpc/h. By default, the extent of the randoms and its padding.
    BoxPad : float or three floats, default 0.02
        The share by which that extent is lengthened.
    P0 : float, optional
        In (Mpc/h)³. If given, the FKP weights are 1 / (1 + P0 n).
    nbar : str, default 'NZ'
        The column of the data's mean density n in (h/Mpc)³, which both catalogues have.
    """

    _weights_from_P0 = False

    def __init__(
        self,
        data: Any,
        randoms: Any,
        BoxSize: Any = None,
        BoxPad: Any = 0.02,
        P0: float | None = None,
        nbar: str = "NZ",
    ) -> None:
        super().__init__(data, randoms, BoxSize, BoxPad, P0, nbar)
        self._weights_from_P0 = P0 is not None

    @wraps(catalog.FKPCatalog.to_mesh)
    def to_mesh(self, *args: Any, **kwargs: Any) -> FKPCatalogMesh:
        mesh = super().to_mesh(*args, **kwargs)
        mesh.__class__ = FKPCatalogMesh  # the parent names its own class
        return mesh

    def _define_bbox(self, position: str, selection: str, species: str) -> tuple[NDArray, NDArray]:
        box = fitted_box(self[species], f"the {species}", self.attrs["BoxPad"], position, selection)
        return box.size if self.attrs["BoxSize"] is None else self.attrs["BoxSize"], box.centre


def replace_data(mesh: Any, data: Any, P0: float | None = None) -> Any:
    """An FKP mesh with the same randoms, box and settings, and other data.

    This skips the passes over the randoms that ``FKPCatalog`` and ``to_mesh`` make.

    Parameters
    ----------
    mesh : FKPCatalogMesh
        From ``FKPCatalog.to_mesh``.
    data : CatalogSource
        The new galaxies, with the same columns as the old.
    P0 : float, optional
        In (Mpc/h)³. It sets the FKP weights, as it does in ``FKPCatalog``. By default the data
        get the P0 that the randoms have, unless they bring FKP weights of their own.

    Returns
    -------
    FKPCatalogMesh
    """
    if not isinstance(mesh, catalogmesh.FKPCatalogMesh):
        raise TypeError(f"mesh must come from FKPCatalog.to_mesh, not be a {type(mesh).__name__}")
    randoms = mesh.source["randoms"]
    source = FKPCatalog(data, randoms, BoxPad=mesh.attrs["BoxPad"], P0=P0, nbar=mesh.nbar)
    from_P0 = getattr(mesh.source, "_weights_from_P0", False)
    if P0 is None and (from_P0 or mesh.fkp_weight not in data):
        P0 = _fitted_P0(mesh)
        if P0 is not None:
            source["data"][mesh.fkp_weight] = 1 / (1 + P0 * source["data"][mesh.nbar])
        elif mesh.fkp_weight not in data:
            raise ValueError(
                f"the mesh's FKP weights are not 1 / (1 + P0 n), so they cannot be made for the "
                f"new data. Give the data a column {mesh.fkp_weight!r}, or pass P0="
            )
        source._weights_from_P0 = from_P0
    return mesh_like(mesh, source, Box.of_mesh(mesh), mesh.attrs["Nmesh"])


def _fitted_P0(mesh: Any) -> float | None:
    """The P0 of a mesh's FKP weights, which nbodykit does not record, or None if there is none."""
    name = "randoms" if mesh.source["randoms"].csize else "data"
    columns = [Column(mesh.fkp_weight, "fkp_weight"), Column(mesh.nbar, "nbar")]
    reader = ColumnReader(mesh.source[name], f"the {name}", columns, mesh.selection)
    weight, nbar = reader.first_rows(_TRIAL_OBJECTS)
    density = nbar * weight  # the rule reads 1 - w = P0 n w
    P0 = float((1 - weight) @ density / (density @ density)) if density.any() else 0.0
    return P0 if np.allclose(weight + P0 * density, 1, rtol=_SAME_WEIGHT, atol=0) else None


def as_meshes(first: Any, second: Any, Nmesh: Any) -> tuple[Any, Any]:
    """The user's two fields as meshes in one box. A mesh that must change is copied.

    Parameters
    ----------
    first, second : FKPCatalog or FKPCatalogMesh
        ``second`` may be None, and both results are then one object.
    Nmesh : int or three ints, optional
        For a catalogue that is not yet a mesh.
    """
    first_mesh = _as_mesh(first, Nmesh)
    if second is None or second is first:
        return first_mesh, first_mesh
    second_mesh = _as_mesh(second, Nmesh)
    same_source = second_mesh.source is first_mesh.source
    if same_source and not is_valid_crosscorr(first_mesh, second_mesh):
        raise NotImplementedError(
            "two meshes of one FKPCatalog may differ in fkp_weight, but not in selection, "
            "comp_weight or nbar. For separate samples, make an FKPCatalog of each"
        )
    if second_mesh.comm != first_mesh.comm:
        raise ValueError(
            "first and second have different communicators; create both with the same comm="
        )
    return _in_one_box(first_mesh, second_mesh)


def _as_mesh(source: Any, Nmesh: Any) -> Any:
    if type(source) is catalog.FKPCatalog:  # whose own pass for the box may hang
        mesh = _cast_mesh(source.view(FKPCatalog), Nmesh)
        mesh = mesh_like(mesh, source, Box.of_mesh(mesh), mesh.attrs["Nmesh"])
    else:
        mesh = _cast_mesh(source, Nmesh)
    box = Box.of_mesh(mesh)
    if np.isfinite(box).all() and np.all(box.size > 0) and np.all(mesh.attrs["Nmesh"] > 1):
        return mesh
    for name in ("randoms", "data"):
        if mesh.source[name].csize:  # this names a bad position, if that is the cause
            fitted_box(
                mesh.source[name], f"the {name}", 0, mesh._uncentered_position, mesh.selection
            )
    raise ValueError(
        f"BoxSize={box.size}, BoxCenter={box.centre} and Nmesh={mesh.attrs['Nmesh']} "
        "do not make a 3D mesh"
    )


def _in_one_box(first: Any, second: Any) -> tuple[Any, Any]:
    one = Box.of_mesh(first)
    two = Box.of_mesh(second)
    if np.array_equal(one, two) and np.array_equal(first.attrs["Nmesh"], second.attrs["Nmesh"]):
        return first, second
    if second.source is first.source:  # nbodykit's rule: along each axis, the longer box
        box = Box(*np.where(one.size >= two.size, one, two))
    else:
        low = np.minimum(one.low, two.low)
        high = np.maximum(one.high, two.high)
        box = Box(high - low, (low + high) / 2)
    shape = np.maximum(first.attrs["Nmesh"], second.attrs["Nmesh"])
    return (
        mesh_like(first, first.source, box, shape),
        mesh_like(second, second.source, box, shape),
    )
