"""A catalogue of right ascension, declination and redshift, as weighted positions."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Iterator, NamedTuple

import numpy as np
from mpi4py import MPI
from nbodykit.base.catalog import CatalogSourceBase
from numpy.typing import NDArray

from ..grids.collective import shared_errors
from ..grids.paint import Points
from ..options.exceptions import warn
from .columns import CHUNK, Column, ColumnReader
from .coordinates import DEC_RANGE, RA_RANGE, REDSHIFT_RANGE, Distance, to_position
from .redshifts import RedshiftSample
from .summary import CatalogSummary, RunningSummary

_KEPT_CHUNKS = 2  # up to this many on a rank are kept between passes


class SkyColumns(NamedTuple):
    """The names of the columns, with ``SurveyData2PCF``'s defaults."""

    ra: str = "RA"
    dec: str = "DEC"
    redshift: str = "Redshift"
    weight: str = "Weight"


class SkyCatalog:
    """One catalogue of a correlation function. Every method is collective.

    Parameters
    ----------
    catalog : CatalogSource
        An nbodykit catalogue.
    label : str
        Its name in messages.
    names : SkyColumns
        Its columns.
    distance : callable or None
        The comoving distance in Mpc/h at each redshift. With None, objects are on the unit sphere.
    """

    def __init__(
        self, catalog: Any, label: str, names: SkyColumns, distance: Distance | None
    ) -> None:
        if not isinstance(catalog, CatalogSourceBase):
            raise TypeError(
                f"{label} must be an nbodykit catalogue, not {type(catalog).__name__}; "
                "see ArrayCatalog"
            )
        self.comm = catalog.comm
        self.label = label
        self.names = names
        self.distance = distance
        columns = [
            Column(names.ra, "ra", *RA_RANGE),
            Column(names.dec, "dec", *DEC_RANGE),
            Column(names.weight, "weight"),
        ]
        if distance is not None:
            columns.append(Column(names.redshift, "redshift", *REDSHIFT_RANGE))
        self.reader = ColumnReader(catalog, label, columns)
        self._redshifts = RedshiftSample(catalog.csize)
        self._kept: list[Points] | None = None
        self._check_selection(catalog["Selection"])

    def _check_selection(self, selection: Any) -> None:
        with shared_errors(self.comm):
            drops_some = not selection.is_default and not selection.all().compute()
        if self.comm.allreduce(drops_some, MPI.LOR):
            warn(
                "As in nbodykit, the correlation function ignores the column 'Selection' of "
                f"{self.label}, and uses every object. To apply it, pass cat[cat['Selection']]."
            )

    def _to_points(self, ra: NDArray, dec: NDArray, weight: NDArray, z: Any = None) -> Points:
        distance = np.ones(len(ra)) if self.distance is None else self.distance(z)
        position = to_position(ra, dec, distance)
        if z is not None and "summary" not in vars(self):
            self._redshifts.add(z, position)
        return Points(position, weight)

    def chunks(self) -> Iterator[Points]:
        """This rank's objects, a chunk at a time."""
        if self._kept is None:
            chunks = self.reader.chunks(self._to_points)
            if self.reader.csize > _KEPT_CHUNKS * CHUNK * self.comm.size:
                return chunks
            self._kept = list(chunks)
        return iter(self._kept)

    def unit_chunks(self) -> Iterator[Points]:
        """The same, with every weight 1."""
        return (Points(position, np.ones(len(position))) for position, _ in self.chunks())

    @cached_property
    def unit_summary(self) -> CatalogSummary:
        """A summary whose bounds hold the objects of no weight too."""
        if not self.summary.weightless:
            return self.summary
        running = RunningSummary()
        for points in self.unit_chunks():
            running.add(points)
        return running.finish(self.comm)

    def points(self) -> Points:
        """All of this rank's objects."""
        return Points(*(np.concatenate(parts) for parts in zip(*self.chunks())))

    @cached_property
    def summary(self) -> CatalogSummary:
        """The totals and bounds. A catalogue that has no weight is refused."""
        running = RunningSummary(self.reader.csize)
        for points in self.chunks():
            running.add(points)
        summary = running.finish(self.comm, self.label)
        if not summary.count:
            raise ValueError(
                f"{self.label} has 0 objects, so it has no pairs; check the cuts made on it"
            )
        if not (0 < summary.weight * summary.weight < np.inf and summary.weight_squared < np.inf):
            raise ValueError(
                f"column {self.names.weight!r} of {self.label} sums to {summary.weight:g}. "
                "The weights must have a finite sum other than 0"
            )
        return replace(summary, relation=self._redshifts.relation(self.comm))
