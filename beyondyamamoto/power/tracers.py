"""The two fields of a power spectrum, painted and checked."""

from __future__ import annotations

import logging
from typing import Any

from nbodykit.base.catalog import CatalogSourceBase

from ..mesh.assignment import MassAssignment
from ..mesh.lattice import Lattice
from ..messages import named, option, warn
from ..survey.cache import RandomsCache
from ..survey.matching import check_match, check_shifted, check_totals
from .box import assignment_of
from .catalog import with_weights_of
from .field import Tracer, paint_tracer
from .mesh import paints_itself

_logger = logging.getLogger("PairwiseFFTPower")


def paint_tracers(
    first: Any,
    second: Any,
    lattice: Lattice,
    cache: RandomsCache | None = None,
    shifted: tuple[Any, Any] = (None, None),
    needs_nbar: bool = True,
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
    shifted : tuple, optional
        The displaced randoms of each, from `shifted_catalogs`.
    needs_nbar : bool, default True
        Whether the normalisation comes from n(z).
    """
    same_objects = second.source is first.source

    def paint(mesh: Any, other: Any, suffix: str, displaced: Any) -> Tracer:
        _check_compensation(mesh)
        tracer = paint_tracer(
            mesh,
            lattice,
            cache,
            suffix=suffix,
            other_fkp_weight=other.fkp_weight if same_objects else None,
            self_painted=paints_itself(mesh),
            shifted=displaced,
            needs_nbar=needs_nbar,
        )
        if tracer.subtracted is not None:
            data, randoms = tracer.data, tracer.subtracted
            check_match(data.summary, randoms.summary, data.label, randoms.label)
            alpha = tracer.subtracted_alpha
            check_totals(data.summary, randoms.summary, alpha, data.label, randoms.label)
        if tracer.shifted is not None and tracer.randoms is not None:
            check_shifted(tracer.shifted.summary, tracer.randoms.summary, tracer.shifted.label)
        return tracer

    if second is first:
        tracer = paint(first, first, "", shifted[0])
        return tracer, tracer
    return (
        paint(first, second, f" of {named('first')}", shifted[0]),
        paint(second, first, f" of {named('second')}", shifted[1]),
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
        if not isinstance(catalog, CatalogSourceBase):
            raise TypeError(f"{name} must be an nbodykit catalogue, not {type(catalog).__name__}")
        if catalog.comm != first.comm:
            raise ValueError(f"{name} and first have different communicators")
        for mesh in meshes:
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


def _check_compensation(mesh: Any) -> None:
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
        _logger.warning("no compensation is applied for resampler=%r", assignment.resampler)
