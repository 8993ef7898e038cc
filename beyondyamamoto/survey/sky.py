"""A catalogue of right ascension, declination and redshift, as weighted positions."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Iterator, NamedTuple

import numpy as np
from mpi4py import MPI
from nbodykit.base.catalog import CatalogSourceBase
from numpy.typing import NDArray

from ..files.columns import Column, ColumnReader
from ..files.coordinates import DEC_RANGE, RA_RANGE, Distance, redshift_range, to_position
from ..files.redshifts import RedshiftSample, redshift_column
from ..maths.points import CHUNK, Points, unit_vectors
from ..messages import option, warn
from ..parallel.collective import shared_errors
from .summary import CatalogSummary, RunningSummary

_KEPT_CHUNKS = 2  # up to this many on a rank are kept between passes
_TRIAL_ROWS = 100  # on each rank, whose positions are compared
_SAME_DIRECTION = 1e-4  # radians, which angles that were rounded to 0.01 degrees may be off by
_LARGEST_DISPLACEMENT = 30.0  # Mpc/h: a reconstruction moves galaxies by 5 to 10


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
    position : str, optional
        A column of Cartesian positions, which takes the place of all but the weight.
    """

    def __init__(
        self,
        catalog: Any,
        label: str,
        names: SkyColumns,
        distance: Distance | None,
        position: str | None = None,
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
        self.position = position
        columns = [Column(names.weight, "weight")]
        if position is not None:
            columns.append(Column(position, "position", shape=(3,)))
            columns += redshift_column(catalog, label, names.redshift)
        else:
            columns += [Column(names.ra, "ra", *RA_RANGE), Column(names.dec, "dec", *DEC_RANGE)]
        if distance is not None:
            columns.append(Column(names.redshift, "redshift", *redshift_range(distance)))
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

    def name_ignored_positions(self, reconstructed: bool) -> None:
        """Warn if a column Position holds displaced objects, where the sky's columns are used.

        A simulation's Position may be elsewhere for other reasons, and lacks the displacement in
        redshift. So unless the survey is ``reconstructed``, only a small step across the line of
        sight counts.
        """
        if self.distance is None:
            return
        try:
            column = Column("Position", "position", shape=(3,))
            (other,) = ColumnReader(self.reader.catalog, "", [column]).first_rows(_TRIAL_ROWS)
        except ValueError:  # there is none, or it holds something else
            return
        _, ra, dec, z = self.reader.first_rows(_TRIAL_ROWS)
        used = to_position(ra, dec, self.distance(z))
        across = np.median(np.linalg.norm(np.cross(other, unit_vectors(used)), axis=1))
        rounding = _SAME_DIRECTION * np.median(np.linalg.norm(used, axis=1))
        if across > rounding and (reconstructed or across < _LARGEST_DISPLACEMENT):
            step = np.median(np.linalg.norm(other - used, axis=1))
            warn(
                f"Column 'Position' of {self.label} is about {step:.2g} Mpc/h from where the "
                "angles and redshifts put the objects, and as in nbodykit the correlation function "
                "ignores it. If it holds the positions after reconstruction, pass "
                f"{option('position', 'Position')}. If not, remove that column."
            )

    def _to_points(self, weight: NDArray, *columns: NDArray) -> Points:
        if self.position is not None:
            position, *redshift = columns
        else:
            ra, dec, *redshift = columns
            distance = np.ones(len(ra)) if self.distance is None else self.distance(*redshift)
            position = to_position(ra, dec, distance)
        if redshift and "summary" not in vars(self):
            self._redshifts.add(redshift[0], position)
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
