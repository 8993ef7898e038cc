"""The two fields of a power spectrum, painted and checked."""

from __future__ import annotations

import logging
from typing import Any

from ..catalogs.cache import RandomsCache
from ..catalogs.matching import check_match
from ..exceptions import warn
from ..grids.assignment import MassAssignment
from ..grids.lattice import Lattice
from .box import assignment_of
from .field import Tracer, paint_tracer
from .mesh import paints_itself

_logger = logging.getLogger("PairwiseFFTPower")


def paint_tracers(
    first: Any, second: Any, lattice: Lattice, cache: RandomsCache | None = None
) -> tuple[Tracer, Tracer]:
    """Paint both fields. Collective.

    Parameters
    ----------
    first, second : FKPCatalogMesh
        The meshes. If they are one object, so are the results.
    lattice : Lattice
        The nodes.
    cache : RandomsCache, optional
        Where painted randoms are kept.
    """
    same_objects = second.source is first.source

    def paint(mesh: Any, other: Any, suffix: str) -> Tracer:
        _check_compensation(mesh)
        tracer = paint_tracer(
            mesh,
            lattice,
            cache or RandomsCache(),
            suffix=suffix,
            other_fkp_weight=other.fkp_weight if same_objects else None,
            self_painted=paints_itself(mesh),
        )
        if tracer.randoms is not None:
            data, randoms = tracer.data, tracer.randoms
            check_match(data.summary, randoms.summary, data.label, randoms.label)
        return tracer

    if second is first:
        tracer = paint(first, first, "")
        return tracer, tracer
    return paint(first, second, " of first"), paint(second, first, " of second")


def _check_compensation(mesh: Any) -> None:
    assignment = assignment_of(mesh)
    if assignment.has_compensation:
        return
    lower_case = assignment.resampler.lower()
    if MassAssignment(lower_case).has_compensation:
        warn(
            f"As in nbodykit, no compensation is applied for resampler={assignment.resampler!r} in "
            f"capitals, so the power is too low at high k. Write {lower_case!r}."
        )
    elif mesh.comm.rank == 0:  # the user has chosen a resampler that has none
        _logger.warning("no compensation is applied for resampler=%r", assignment.resampler)
