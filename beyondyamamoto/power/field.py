"""The FKP field of a power spectrum, data less alpha times randoms (eq. 2.6), and its mesh."""

from __future__ import annotations

import copy
import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Iterator

import numpy as np
from nbodykit.algorithms.convpower import catalogmesh
from numpy.typing import NDArray

from ..checks import ROUNDING
from ..maths.points import Points
from ..mesh.assignment import MassAssignment
from ..mesh.field import Field, Lattice, to_real_field
from ..mesh.paint import paint, with_distances
from ..messages import named, option, warn
from ..parallel.machine import thread_map
from ..spheres.shells import Objects
from ..survey.adapters import FKPColumns, fkp_catalog
from ..survey.cache import RandomsCache
from ..survey.catalog import Catalog, paint_catalog, remembered
from ..survey.tracer import Tracer
from .box import Box, assignment_of, lattice_of
from .own_field import own_field, own_nodes

_OPTIONS = (*FKPColumns._fields[1:], "dtype", "interlaced", "compensated", "resampler")


@dataclass(frozen=True)
class Painted:
    """A tracer on a mesh.

    Parameters
    ----------
    tracer : Tracer
        The catalogues.
    field : Field
        Data less alpha times randoms, not compensated.
    assignment : MassAssignment
        How it was painted.
    """

    tracer: Tracer
    field: Field
    assignment: MassAssignment


def velocity_of(mesh: Any) -> str | None:
    """The column of velocities of an FKP ``mesh``, if its field is the momentum."""
    return getattr(mesh, "_velocity", None)


def tracer_of(
    mesh: Any, other: Any, suffix: str = "", shifted: Any = None, needs_nbar: bool = False
) -> Tracer:
    """The catalogues of an FKP mesh. They are not read yet.

    Parameters
    ----------
    mesh, other : FKPCatalogMesh
        This field, and that at the other end of the pairs.
    suffix : str, optional
        What follows 'the data' and 'the randoms' in messages.
    shifted : CatalogSource, optional
        Displaced randoms, with the mesh's columns.
    needs_nbar : bool, default False
        If false, n(z) is read only if both catalogues have it.
    """
    data, randoms = mesh.source["data"], mesh.source["randoms"]
    with_nbar = needs_nbar or (mesh.nbar in data and mesh.nbar in randoms)
    other_weight = other.fkp_weight if other.source is mesh.source else None

    def opened(source: Any, name: str, **extras: Any) -> Catalog:
        return fkp_catalog(source, name + suffix, FKPColumns.of_mesh(mesh), other_weight, **extras)

    return Tracer(
        opened(data, "the data", with_nbar=with_nbar),
        opened(randoms, "the randoms", with_nbar=with_nbar, with_redshift=True)
        if randoms.csize
        else None,
        None if shifted is None else opened(shifted, "the shifted randoms"),
        opened(data, "the data", velocity=velocity_of(mesh)) if velocity_of(mesh) else None,
    )


def paint_tracer(
    tracer: Tracer,
    mesh: Any,
    lattice: Lattice,
    cache: RandomsCache | None = None,
    self_painted: bool = False,
) -> Painted:
    """Paint one field, in a single pass over its randoms. Collective.

    Parameters
    ----------
    tracer : Tracer
        The objects.
    mesh : FKPCatalogMesh
        Which says how to paint them.
    lattice : Lattice
        The nodes.
    cache : RandomsCache, optional
        Where painted randoms are kept.
    self_painted : bool, default False
        Whether to take the field from the mesh, and only the totals from the catalogues.
    """
    assignment = assignment_of(mesh)
    data, randoms = tracer.added, tracer.subtracted
    if cache is not None and tracer.randoms is not None and not self_painted:
        settings = {
            name: np.asarray(mesh.attrs[name]).tolist()
            for name in ("Nmesh", "BoxSize", "BoxCenter")
        }
        settings.update(
            resampler=mesh.resampler,
            interlaced=assignment.interlaced,
            dtype=np.dtype(mesh.dtype).name,
        )
        cache.adopt(tracer.randoms, "power spectrum", settings)

    if self_painted:
        field = own_field(mesh, lattice, tracer.summary)
    elif randoms is None or (not randoms.in_cache and not data.sums.completeness):
        field = paint_catalog(data, lattice, assignment)
    elif randoms.in_cache:
        field = paint_catalog(data, lattice, assignment)
        of_randoms = partial(paint_catalog, randoms, lattice, assignment)
        painted_randoms = remembered(randoms.kept, lattice, of_randoms)
        field = field.plus(-tracer.subtracted_alpha, painted_randoms)
    else:
        field = _painted_together(tracer, lattice, assignment)
    _check_box(Box.of_mesh(mesh), tracer)
    return Painted(tracer, field, assignment)


def objects_of(
    tracer: Tracer, mesh: Any, shift: NDArray, cache: RandomsCache | None
) -> dict[Objects, float]:
    """The objects of one field, with the factor on their weights, in a single pass. Collective.

    ``tracer``, ``mesh`` and ``cache`` are as for `paint_tracer`, and ``shift`` is added to every
    position. The objects of a mesh that paints itself are its nodes.
    """
    comm, randoms = mesh.comm, tracer.subtracted
    if paints_itself(mesh):
        check_compensation(mesh)
        _check_box(Box.of_mesh(mesh), tracer)
        return {Objects(comm, partial(own_nodes, mesh, tracer.summary), shift): 1.0}
    if cache is not None and tracer.randoms is not None:
        cache.adopt(tracer.randoms, "power spectrum", {})
    field = {Objects(comm, tracer.added.chunks, shift): 1.0}
    if randoms is not None:
        objects = Objects(comm, randoms.chunks, shift, randoms.kept if randoms.in_cache else None)
        field[objects] = -tracer.subtracted_alpha
    return field


def _painted_together(tracer: Tracer, lattice: Lattice, assignment: MassAssignment) -> Field:
    """The data less alpha times the randoms, on one mesh.

    alpha is known only after the pass over the randoms. So they are painted first, the data follow
    with their weights over -alpha, and the sum is multiplied by -alpha.
    """

    def chunks() -> Iterator[Points]:
        yield from tracer.subtracted.chunks()
        for position, weight in tracer.data.chunks():
            yield Points(position, weight / -tracer.subtracted_alpha)

    field = paint(tracer.data.comm, chunks(), tracer.subtracted.reader.csize, lattice, assignment)
    factor = -tracer.subtracted_alpha
    thread_map(lambda plane: np.multiply(plane, factor, out=plane), list(field.values))
    return with_distances(field, tracer.summary.r_min, tracer.summary.r_max, assignment)


def reported_totals(tracer: Tracer, Nmesh: NDArray) -> dict[str, float]:
    """The attrs that nbodykit gives a ``tracer`` on a mesh of the shape ``Nmesh``."""
    attrs = {"randoms.W": 0.0}
    for name, catalog in {"data": tracer.data, "randoms": tracer.randoms}.items():
        if catalog is not None:
            attrs[f"{name}.N"] = catalog.summary.count
            attrs[f"{name}.W"] = catalog.sums.completeness
            attrs[f"{name}.W2"] = catalog.sums.weight_squared
            attrs[f"{name}.num_per_cell"] = catalog.sums.weight / int(np.prod(Nmesh))
    return attrs


def _check_box(box: Box, tracer: Tracer) -> None:
    objects = tracer.summary
    needed: NDArray = 2 * np.maximum(objects.high - box.centre, box.centre - objects.low)
    if np.any(needed > box.size * (1 + ROUNDING)):
        warn(
            f"The box is smaller than the survey, so objects of {tracer.data.label} or its "
            "randoms wrap around it: "
            f"{named('BoxSize')} is {np.round(box.size, 1)}, and about this {named('BoxCenter')} "
            f"the objects need {np.ceil(needed)}. Enlarge {named('BoxSize')} or "
            f"{named('BoxPad')}."
        )


def check_compensation(mesh: Any) -> None:
    """Say so if the resampler of an FKP ``mesh`` is one that nbodykit does not compensate."""
    assignment = assignment_of(mesh)
    if assignment.has_compensation:
        return
    lower_case = assignment.resampler.lower()
    if MassAssignment(lower_case).has_compensation:
        warn(
            "As in nbodykit, no compensation is applied for "
            f"{option('resampler', assignment.resampler)} in capitals, so the power is too low at "
            f"high k. Write {lower_case!r}."
        )
    elif mesh.comm.rank == 0:  # the user has chosen a resampler that has none
        logger = logging.getLogger("PairwiseFFTPower")
        logger.warning("no compensation is applied for resampler=%r", assignment.resampler)


class FKPCatalogMesh(catalogmesh.FKPCatalogMesh):
    """nbodykit's FKP mesh, with the same field from a faster painter."""

    def to_real_field(self) -> Any:
        """The density of data minus α times randoms, as a distributed pmesh ``RealField``."""
        lattice = replace(lattice_of(self, cell_offset=0), first=(0, 0, 0))
        tracer = tracer_of(self, self)
        real = to_real_field(paint_tracer(tracer, self, lattice).field, self.pm)
        real.attrs = {**reported_totals(tracer, self.attrs["Nmesh"]), "alpha": tracer.alpha}
        # nbodykit also leaves the data's totals under their bare names.
        sums = tracer.data.sums
        real.attrs.update(
            {name: real.attrs[f"data.{name}"] for name in ("N", "W2", "num_per_cell")}
        )
        real.attrs["W"] = sums.weight
        with np.errstate(divide="ignore"):
            share = np.divide(sums.weight_squared, sums.weight**2)
        real.attrs["shotnoise"] = np.prod(self.pm.BoxSize) * share
        return real


def paints_itself(mesh: Any) -> bool:
    """Whether a ``mesh`` may give another field than its columns say, being the user's own kind."""
    if type(mesh) not in (FKPCatalogMesh, catalogmesh.FKPCatalogMesh):
        return True
    return any(callable(value) and hasattr(type(mesh), name) for name, value in vars(mesh).items())


def mesh_like(mesh: Any, source: Any, box: Box, shape: NDArray) -> Any:
    """A mesh of the same class and settings.

    Parameters
    ----------
    mesh : FKPCatalogMesh
        The model, which is left as it is.
    source : FKPCatalog
        The objects.
    box : Box
        The new box.
    shape : ndarray, (3,)
        The new ``Nmesh``.
    """
    options = {name: getattr(mesh, name) for name in _OPTIONS}
    other = copy.copy(mesh)  # which keeps whatever a subclass has added
    other._attrs = {}
    catalogmesh.FKPCatalogMesh.__init__(
        other, source, box.size, box.centre, shape, position=mesh._uncentered_position, **options
    )
    return other
