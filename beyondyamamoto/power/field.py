"""The FKP field: data minus alpha times randoms (eq. 2.6)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..catalogs.cache import CacheEntry, RandomsCache
from ..catalogs.summary import CatalogSummary
from ..exceptions import warn
from ..grids.assignment import MassAssignment
from ..grids.field import Field
from ..grids.lattice import Lattice
from .box import Box, assignment_of
from .species import Species, Totals

_ROUNDING = 1e-9  # an object this little outside the box is on its face


@dataclass(frozen=True)
class Tracer:
    """A painted FKP mesh.

    Attributes
    ----------
    field : Field
        Data minus alpha times randoms, not compensated. Without randoms, the data alone.
    assignment : MassAssignment
        How it was painted.
    data, randoms : Totals
        The sums over each species. ``randoms`` is None if there are none.
    randoms_field : Field or None
        The randoms alone, if they were asked for.
    """

    field: Field
    assignment: MassAssignment
    data: Totals
    randoms: Totals | None = None
    randoms_field: Field | None = None

    @property
    def alpha(self) -> float:
        """The ratio of the data's completeness weights to the randoms'."""
        if self.randoms is None:
            return np.inf
        return self.data.sums.completeness / self.randoms.sums.completeness

    @property
    def species(self) -> dict[str, Totals]:
        """The totals of the data, and of the randoms if there are any."""
        if self.randoms is None:
            return {"data": self.data}
        return {"data": self.data, "randoms": self.randoms}

    @property
    def summary(self) -> CatalogSummary:
        """Of the data and the randoms together."""
        if self.randoms is None:
            return self.data.summary
        return self.data.summary.merged(self.randoms.summary)

    @property
    def effective_volume(self) -> float:
        """(integral of n^2 w^2)^2 over that of n^4 w^4, or infinity if that is unknown."""
        sums = self.data.sums
        if not 0 < sums.norm_squared < np.inf:
            return np.inf
        return sums.norm / sums.norm_squared * sums.norm


def paint_tracers(
    first: Any, second: Any, lattice: Lattice, cache: RandomsCache | None, keep_randoms: bool
) -> tuple[Tracer, Tracer]:
    """Paint both fields of a power spectrum, reading each catalogue once. Collective.

    Parameters
    ----------
    first, second : FKPCatalogMesh
        The meshes. If they are one object, so are the results.
    lattice : Lattice
        The nodes.
    cache : RandomsCache, optional
        Where painted randoms are kept.
    keep_randoms : bool
        Whether two separate tracers keep the fields of their randoms.
    """
    cache = cache or RandomsCache()
    if second is first:
        tracer = _paint_tracer(first, first, "", lattice, cache, keep_randoms=False)
        return tracer, tracer
    if second.source is first.source:  # the sums then need both weights of each object
        return (
            _paint_tracer(first, second, " of first", lattice, cache, keep_randoms=False),
            _paint_tracer(second, first, " of second", lattice, cache, keep_randoms=False),
        )
    return (
        _paint_tracer(first, first, " of first", lattice, cache, keep_randoms),
        _paint_tracer(second, second, " of second", lattice, cache, keep_randoms),
    )


def _paint_tracer(
    mesh: Any, partner: Any, suffix: str, lattice: Lattice, cache: RandomsCache, keep_randoms: bool
) -> Tracer:
    assignment = assignment_of(mesh)
    data, randoms = (
        Species(mesh, mesh.source[name], f"the {name}{suffix}", partner.fkp_weight)
        for name in ("data", "randoms")
    )
    field = data.paint(lattice, assignment)
    tracer = Tracer(field, assignment, data.totals)
    if randoms.reader.csize:
        randoms_field = _paint_randoms(randoms, lattice, assignment, cache)
        alpha = data.totals.sums.completeness / randoms.totals.sums.completeness
        kept = randoms_field if keep_randoms else None
        field = field.plus(-alpha, randoms_field)
        tracer = Tracer(field, assignment, data.totals, randoms.totals, kept)
    _check_box(Box.of_mesh(mesh), tracer.summary, suffix)
    return tracer


def _paint_randoms(
    randoms: Species, lattice: Lattice, assignment: MassAssignment, cache: RandomsCache
) -> Field:
    mesh = randoms.mesh
    settings = {
        name: np.asarray(mesh.attrs[name]).tolist() for name in ("Nmesh", "BoxSize", "BoxCenter")
    }
    settings["resampler"] = assignment.resampler
    settings["interlaced"] = assignment.interlaced
    settings["dtype"] = np.dtype(mesh.dtype).name
    slot = f"power spectrum, {randoms.label}"
    tokens = randoms.reader.tokens()
    entry = cache.find(mesh.comm, slot, settings, tokens, randoms.summarise)
    if entry is None:
        kept = {lattice: randoms.paint(lattice, assignment), "totals": randoms.totals}
        entry = CacheEntry(settings, tokens, randoms.totals.summary.checksum, kept)
        cache.fill(mesh.comm, slot, entry)
    if randoms.totals is None:  # randoms that were read again may bring another n(z)
        randoms.totals = entry.kept["totals"]
    return entry.get(lattice, lambda: randoms.paint(lattice, assignment))


def _check_box(box: Box, objects: CatalogSummary, suffix: str) -> None:
    needed: NDArray = 2 * np.maximum(objects.high - box.centre, box.centre - objects.low)
    if np.any(needed > box.size * (1 + _ROUNDING)):
        warn(
            f"The box{suffix} is smaller than the survey, so objects wrap around it: BoxSize is "
            f"{np.round(box.size, 1)}, and about this BoxCenter the objects need "
            f"{np.round(needed, 1)}. Enlarge BoxSize or BoxPad."
        )
