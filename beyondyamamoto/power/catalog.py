"""FKP catalogues and their meshes."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from nbodykit.algorithms.convpower import catalog, catalogmesh
from nbodykit.algorithms.convpower.fkp import _cast_mesh, is_valid_crosscorr
from numpy.typing import NDArray

from ..files.in_memory import as_column, held_array, sharing_arrays, unit_defaults
from ..messages import option
from ..survey.adapters import FKPColumns, fitted_P0, require_catalog
from .box import Box, fitted_box
from .field import FKPCatalogMesh, mesh_like, paints_itself, velocity_of


class FKPCatalog(catalog.FKPCatalog):
    """nbodykit's ``FKPCatalog``, with the same box and field, both found more quickly.

    nbodykit's own pass raises on a rank that has no selected randoms, and leaves the other ranks
    waiting. This one does not, and it checks the positions. The arrays of randoms in an
    ``ArrayCatalog`` are not copied, so leave them as they are while this is in use.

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
        It is not needed without ``P0`` if the measurement is given a ``norm``.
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
        # Without n(z) there is only the measurement's own norm= to go by, and it checks that.
        needed = nbar if P0 is not None else "Weight"
        shared = sharing_arrays(randoms)
        if shared is not randoms and "FKPWeight" not in shared:
            shared["FKPWeight"] = as_column(np.broadcast_to(1.0, shared.size))
        super().__init__(data, shared, BoxSize, BoxPad, P0, needed)
        for name, given in zip(self.species, (data, randoms)):
            # The parent has turned the defaults into columns, which would then be computed.
            for column in unit_defaults(given) if given is not None else ():
                del self[name]._overrides[column]
            density = held_array(self[name][nbar]) if P0 else None
            if density is not None:
                label = f"fkp-weight-{P0!r}-{self[name][nbar].name}"  # by which a cache knows it
                self[name]["FKPWeight"] = as_column(density, partial(_fkp_weight, P0), label)
        self.nbar = nbar
        self._weights_from_P0 = P0 is not None

    def to_mesh(self, *args: Any, velocity: str | None = None, **kwargs: Any) -> FKPCatalogMesh:
        """The field on a mesh.

        Parameters
        ----------
        *args, **kwargs
            Those of nbodykit's ``to_mesh``.
        velocity : str, optional
            A column of the data, with radial velocities in km/s that are positive outwards. The
            field is then the momentum, the sum of w v over the data. No randoms are subtracted,
            and they give only its window and its normalisation.
        """
        if velocity is not None and not (isinstance(velocity, str) and velocity in self["data"]):
            raise ValueError(
                f"{option('velocity', velocity)} must be the name of a column of the data, which "
                f"has {sorted(self['data'].columns)}"
            )
        mesh = super().to_mesh(*args, **kwargs)
        mesh._velocity = velocity
        mesh.__class__ = FKPCatalogMesh  # the parent names its own class
        return mesh

    def _define_bbox(self, position: str, selection: str, species: str) -> tuple[NDArray, NDArray]:
        box = fitted_box(self[species], f"the {species}", self.attrs["BoxPad"], position, selection)
        return box.size if self.attrs["BoxSize"] is None else self.attrs["BoxSize"], box.centre


def _fkp_weight(P0: Any, nbar: NDArray) -> NDArray:
    return 1.0 / (1.0 + P0 * nbar)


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
    source = with_weights_of(mesh, data, "the new data", P0)
    return mesh_like(mesh, source, Box.of_mesh(mesh), mesh.attrs["Nmesh"])


def with_weights_of(mesh: Any, data: Any, label: str, P0: float | None = None) -> FKPCatalog:
    """A catalogue beside a mesh's randoms, with FKP weights that match theirs.

    Parameters
    ----------
    mesh, data, P0
        As for `replace_data`.
    label : str
        The catalogue's name in messages.
    """
    randoms = mesh.source["randoms"]
    source = FKPCatalog(data, randoms, BoxPad=mesh.attrs["BoxPad"], P0=P0, nbar=mesh.nbar)
    from_P0 = getattr(mesh.source, "_weights_from_P0", False)
    has_own = mesh.fkp_weight in data
    if P0 is not None or (has_own and not from_P0):
        return source
    source._weights_from_P0 = from_P0
    name = "randoms" if randoms.csize else "data"
    P0 = fitted_P0(mesh.source[name], f"the {name}", FKPColumns.of_mesh(mesh))
    if P0 == 0 or (P0 and mesh.nbar in data):
        source["data"][mesh.fkp_weight] = 1 / (1 + P0 * source["data"][mesh.nbar]) if P0 else 1.0
    elif not has_own:
        if P0:
            cause = (
                f"it has no column {mesh.nbar!r} of n(z), from which they follow with P0 = {P0:.4g}"
            )
            remedy = f"Give it that column, or its own weights as {mesh.fkp_weight!r}"
        else:
            cause = "those of the randoms are not of the form 1 / (1 + P0 n)"
            remedy = f"Give it its own weights as {mesh.fkp_weight!r}"
        raise ValueError(f"the mesh's FKP weights cannot be made for {label}: {cause}. {remedy}")
    return source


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
        f"{option('BoxSize', box.size)}, BoxCenter={box.centre} and "
        f"{option('Nmesh', mesh.attrs['Nmesh'])} do not make a 3D mesh"
    )


def _in_one_box(first: Any, second: Any) -> tuple[Any, Any]:
    one = Box.of_mesh(first)
    two = Box.of_mesh(second)
    if np.array_equal(one, two) and np.array_equal(first.attrs["Nmesh"], second.attrs["Nmesh"]):
        return first, second
    if second.source is first.source:  # nbodykit's rule: along each axis, the longer box
        box = Box(*np.where(one.size >= two.size, one, two))
    else:
        box = one.around(two)
    shape = np.maximum(first.attrs["Nmesh"], second.attrs["Nmesh"])
    return (
        mesh_like(first, first.source, box, shape),
        mesh_like(second, second.source, box, shape),
    )


def shifted_catalogs(first: Any, second: Any, shifted: Any, shifted2: Any) -> tuple[Any, Any]:
    """The user's displaced randoms for each field, or None, with FKP weights like the randoms'.

    Parameters
    ----------
    first, second : FKPCatalogMesh
        The meshes.
    shifted, shifted2 : CatalogSource or None
        The arguments.
    """
    same_objects = second.source is first.source
    if same_objects and shifted2 is not None and shifted2 is not shifted:
        raise ValueError(
            f"shifted2 is for a second tracer; pass that as second=, or omit {option('shifted2')}"
        )

    def checked(catalog: Any, name: str, meshes: list[Any]) -> Any:
        if catalog is None:
            return None
        require_catalog(catalog, name, first.comm)
        for mesh in meshes:
            if velocity_of(mesh):
                raise ValueError(
                    f"nothing is subtracted from a field with {option('velocity')}, so it takes no "
                    f"{option(name)}"
                )
            if paints_itself(mesh):
                raise ValueError(
                    f"this mesh paints itself, so it must subtract {option(name)} itself too"
                )
            if not mesh.source["randoms"].csize:
                raise ValueError(
                    f"{option(name)} needs the unshifted randoms too, for the normalisation"
                )
            catalog = with_weights_of(mesh, catalog, f"the shifted randoms, {option(name)}")["data"]
        return catalog

    if same_objects:
        both = checked(shifted, "shifted", [first] if second is first else [first, second])
        return both, both
    return checked(shifted, "shifted", [first]), checked(shifted2, "shifted2", [second])
