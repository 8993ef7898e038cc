"""A catalogue of right ascension, declination and redshift, as weighted positions."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Iterator, NamedTuple

import numpy as np
from mpi4py import MPI
from nbodykit.base.catalog import CatalogSourceBase
from numpy.typing import NDArray

from ..exceptions import warn
from ..grids.collective import shared_errors
from ..grids.paint import Points
from .columns import CHUNK, Column, ColumnReader
from .coordinates import DEC_RANGE, RA_RANGE, REDSHIFT_RANGE, Distance, to_position
from .summary import CatalogSummary, RunningSummary

_SAMPLE_SIZE = 4000  # objects kept to estimate the number of close pairs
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
    distance : callable
        The comoving distance in Mpc/h at each redshift.
    """

    def __init__(self, catalog: Any, label: str, names: SkyColumns, distance: Distance) -> None:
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
            Column(names.redshift, "redshift", *REDSHIFT_RANGE),
            Column(names.weight, "weight"),
        ]
        self.reader = ColumnReader(catalog, label, columns)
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

    def _to_points(self, ra: NDArray, dec: NDArray, z: NDArray, weight: NDArray) -> Points:
        return Points(to_position(ra, dec, self.distance(z)), weight)

    def chunks(self) -> Iterator[Points]:
        """This rank's objects, a chunk at a time."""
        if self._kept is None:
            chunks = self.reader.chunks(self._to_points)
            if self.reader.csize > _KEPT_CHUNKS * CHUNK * self.comm.size:
                return chunks
            self._kept = list(chunks)
        return iter(self._kept)

    def points(self) -> Points:
        """All of this rank's objects."""
        return Points(*(np.concatenate(parts) for parts in zip(*self.chunks())))

    @cached_property
    def summary(self) -> CatalogSummary:
        """The totals and bounds. A catalogue that has no pairs is refused."""
        running = RunningSummary(_SAMPLE_SIZE / max(self.reader.csize, 1))
        for points in self.chunks():
            running.add(points)
        summary = running.finish(self.comm)
        if summary.count < 2:
            raise ValueError(
                f"{self.label} has {summary.count} objects, so it has no pairs; "
                "check the cuts made on it"
            )
        weight = summary.weight
        if not (weight > 0 and 0 < summary.weight_squared < weight * weight < np.inf):
            raise ValueError(
                f"column {self.names.weight!r} of {self.label} sums to {weight:g}. The weights "
                "must have a finite sum above 0, and two or more objects must have weight"
            )
        return summary
