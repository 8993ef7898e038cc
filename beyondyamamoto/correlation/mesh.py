"""The mesh of a correlation function."""

from __future__ import annotations

from functools import reduce
from typing import Iterable

from ..catalogs.sky import SkyCatalog
from ..catalogs.summary import CatalogSummary
from ..grids.assignment import MassAssignment
from ..grids.field import Field
from ..grids.lattice import Lattice
from ..grids.paint import paint, with_distances
from ..grids.transform import with_quick_sizes


def survey_lattice(
    summaries: Iterable[CatalogSummary], cell: float, assignment: MassAssignment
) -> Lattice:
    """Cubic cells around some catalogues. Nodes lie half a cell off each axis, and the observer.

    Parameters
    ----------
    summaries : iterable of CatalogSummary
        The catalogues.
    cell : float
        The side of a cell in Mpc/h.
    assignment : MassAssignment
        Which decides the margin.
    """
    objects = reduce(CatalogSummary.merged, summaries)
    nodes = Lattice(shape=(0, 0, 0), cell=(cell,) * 3, anchor=(cell / 2,) * 3)
    return with_quick_sizes(nodes.around(objects.low, objects.high, assignment.margin))


def paint_catalog(
    catalog: SkyCatalog, lattice: Lattice, assignment: MassAssignment, weighted: bool = True
) -> Field:
    """The compensated field of a catalogue. Collective.

    Parameters
    ----------
    catalog : SkyCatalog
        The objects.
    lattice : Lattice
        A `survey_lattice` that holds them.
    assignment : MassAssignment
        How to paint them.
    weighted : bool, default True
        If false, every weight is taken as 1.
    """
    summary = catalog.summary if weighted else catalog.unit_summary
    chunks = catalog.chunks() if weighted else catalog.unit_chunks()
    field = paint(catalog.comm, chunks, catalog.reader.csize, lattice, assignment)
    return assignment.compensate(with_distances(field, summary.r_min, summary.r_max, assignment))
