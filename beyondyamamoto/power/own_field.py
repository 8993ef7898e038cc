"""The field of a mesh that paints itself."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..checks import SINGLE_ROUNDING
from ..maths.points import TABLE_POINTS, Points
from ..mesh.field import Field, Lattice, from_real_field
from ..mesh.paint import with_distances
from ..mesh.transform import with_quick_sizes
from ..messages import named, option, warn
from ..survey.summary import CatalogSummary
from .box import Box, assignment_of, lattice_of

_RINGING = 1e-3  # of the field's square: more than this beyond the objects is the user's own doing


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
