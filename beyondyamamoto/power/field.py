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

from ..checks import ROUNDING, SINGLE_ROUNDING
from ..maths.points import TABLE_POINTS, Points
from ..mesh.assignment import MassAssignment
from ..mesh.field import Field, Lattice, from_real_field, to_real_field
from ..mesh.paint import paint, with_distances
from ..mesh.transform import with_quick_sizes
from ..messages import named, option, warn
from ..parallel.machine import thread_map
from ..spheres.shells import Objects
from ..survey.adapters import FKPColumns, fkp_catalog
from ..survey.cache import RandomsCache
from ..survey.catalog import Catalog, paint_catalog, remembered
from ..survey.summary import CatalogSummary
from ..survey.tracer import Tracer
from .box import Box, assignment_of, lattice_of

_OPTIONS = (*FKPColumns._fields[1:], "dtype", "interlaced", "compensated", "resampler")

_RINGING = 1e-3  # of the field's square: more than this beyond the objects is the user's own doing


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


def own_field(mesh: Any, lattice: Lattice, objects: CatalogSummary) -> Field:
    """The ``RealField`` that a mesh returns, taken as not yet compensated. Collective.

    Parameters
    ----------
    mesh : FKPCatalogMesh
        As in nbodykit, its actions and its ``compensated`` are left out.
    lattice : Lattice
        Its nodes.
    objects : CatalogSummary
        Of its data and randoms together.
    """
    plain = copy.copy(mesh)
    plain._attrs = {**mesh.attrs, "compensated": False}
    plain._actions = []
    field = from_real_field(plain.compute(mode="real", Nmesh=mesh.attrs["Nmesh"]), lattice)
    if not mesh.comm.allreduce(int(np.isfinite(field.values).all())) == mesh.comm.size:
        raise ValueError(f"the field that {type(mesh).__name__} paints holds NaN or infinity")
    return _with_own_distances(
        with_distances(field, objects.r_min, objects.r_max, assignment_of(mesh))
    )


def own_nodes(mesh: Any, objects: CatalogSummary) -> list[Points]:
    """The nodes of `own_field` for a ``mesh`` and its ``objects``, compensated with no period."""
    assignment, box = assignment_of(mesh), Box.of_mesh(mesh)
    field = own_field(mesh, lattice_of(mesh, cell_offset=0), objects)
    _check_faces(field.lattice, objects, assignment.support / 2 - 1)
    lattice = with_quick_sizes(field.lattice.around(box.low, box.high, assignment.margin))
    field = assignment.compensate(field.moved_to(lattice))
    i, j, k = filled = np.nonzero(field.values)
    position = np.column_stack([field.x[i], lattice.axis(1)[j], lattice.axis(2)[k]])
    return [Points(position, field.values[filled])]


def _check_faces(lattice: Lattice, objects: CatalogSummary, spread: float) -> None:
    """Without a period, mass that was painted across a face of the box is in the wrong place."""
    axes = [lattice.axis(dim) for dim in range(3)]
    space = np.array(lattice.cell) * spread
    below = objects.low - space < [axis[0] for axis in axes]
    above = objects.high + space > [axis[-1] for axis in axes]
    if below.any() or above.any():
        warn(
            "This mesh paints itself, and wraps some mass around its box. "
            f"{option('order', 'exact')} takes that mass to be on the far side of the survey. "
            f"Enlarge {named('BoxSize')} or {named('BoxPad')}, to leave two cells around the "
            "objects."
        )


def _with_own_distances(field: Field) -> Field:
    """Widen the range of distance, if the field has been spread beyond its objects."""
    corner = [abs(field.lattice.axis(dim)).max() for dim in range(3)]
    steps = np.linspace(0, np.linalg.norm(corner), TABLE_POINTS + 1)
    edges = np.union1d(steps, [field.r_min, field.r_max])
    squares = replace(field, values=field.values**2).radial_histogram(edges)
    below = np.cumsum(squares)[:-1] / max(squares.sum(), np.finfo(float).tiny)
    inside = np.diff(np.interp([field.r_min, field.r_max], edges, below))[0]
    if not squares.any() or inside >= 1 - _RINGING:
        return field
    r_min = edges[below <= SINGLE_ROUNDING / 10].max(initial=0)
    r_max = edges[below >= 1 - SINGLE_ROUNDING / 10].min(initial=edges[-1])
    return replace(field, r_min=min(r_min, field.r_min), r_max=max(r_max, field.r_max))
