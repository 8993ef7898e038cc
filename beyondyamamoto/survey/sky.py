"""Catalogues of right ascension, declination and redshift, as positions."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import astropy.cosmology
import numpy as np
from mpi4py import MPI
from nbodykit.base.catalog import CatalogSourceBase
from nbodykit.cosmology import Cosmology
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from ..grids.collective import together
from ..grids.field import Field, Lattice
from ..grids.filters import Brush
from ..grids.painter import bounded, margin, paint
from ..grids.tally import Summary, Tally
from .columns import CHUNK, Column, Reader
from .notices import warn

MAX_REDSHIFT = 20.0  # anything beyond is a velocity or a placeholder
_STEP = 1e-5  # of redshift
_SAMPLE = 4000  # objects kept to estimate the number of close pairs
Distance = Callable[[NDArray], NDArray]


def _tabulated(distance: Distance) -> Distance:
    """The same to better than 1e-9 Mpc/h, and far quicker than CLASS. The table grows to the redshifts that it meets."""
    table = np.empty(0)

    def interpolate(z: NDArray) -> NDArray:
        nonlocal table
        steps = z / _STEP
        index = steps.astype(int)
        if index.max(initial=0) + 3 > len(table):
            table = np.append(table, distance(_STEP * np.arange(len(table), index.max(initial=0) + 3)))
        t, (a, b, c) = steps - index, (table[i:][index] for i in range(3))
        return a + t * (b - a + (t - 1) / 2 * (c - 2 * b + a))

    return interpolate


def distance_of(cosmo: Any) -> Distance:
    """The comoving distance in Mpc/h, as a function of redshift."""
    if isinstance(cosmo, astropy.cosmology.FLRW):
        z = np.expm1(np.linspace(0, np.log1p(MAX_REDSHIFT), 1500))
        return _tabulated(CubicSpline(z, 2997.92458 * cosmo.inv_efunc(z)).antiderivative())
    if isinstance(cosmo, Cosmology):
        return _tabulated(cosmo.comoving_distance)
    raise ValueError(
        f"cosmo={cosmo!r} cannot turn redshifts into distances. "
        "Pass a cosmology of nbodykit's, such as cosmology.Planck15, or of astropy's"
    )


def sky_columns(ra: str, dec: str, redshift: str) -> list[Column]:
    return [Column(ra, "ra", -360, 720), Column(dec, "dec", -90, 90), Column(redshift, "redshift", 0, MAX_REDSHIFT)]


def to_position(ra: NDArray, dec: NDArray, distance: NDArray) -> NDArray:
    """Cartesian positions (n, 3) from degrees, with nbodykit's axes."""
    ra, dec = np.deg2rad(ra), np.deg2rad(dec)
    across = distance * np.cos(dec)
    return np.column_stack([across * np.cos(ra), across * np.sin(ra), distance * np.sin(dec)])


def survey_lattice(summaries: list[Summary], cell: float, brush: Brush) -> Lattice:
    """Cubic cells around some catalogues. Nodes lie half a cell off each axis, so none is on the observer."""
    low, high = np.min([s.low for s in summaries], axis=0), np.max([s.high for s in summaries], axis=0)
    return Lattice((0, 0, 0), (cell,) * 3, (cell / 2,) * 3, (0, 0, 0)).around(low, high, margin(brush))


class SkyCatalog:
    """One catalogue of a correlation function. Every method is collective."""

    def __init__(self, catalog: Any, label: str, attrs: dict[str, Any], distance: Distance) -> None:
        if not isinstance(catalog, CatalogSourceBase):
            raise TypeError(f"{label} must be an nbodykit catalogue, not {type(catalog).__name__}; see ArrayCatalog")
        columns = [*sky_columns(attrs["ra"], attrs["dec"], attrs["redshift"]), Column(attrs["weight"], "weight")]
        self.catalog, self.comm, self.label, self.distance = catalog, catalog.comm, label, distance
        self.reader = Reader(catalog, label, columns)
        with together(self.comm):
            dropped = not catalog["Selection"].is_default and not catalog["Selection"].all().compute()
        if self.comm.allreduce(dropped, MPI.LOR):
            warn(f"As in nbodykit, the correlation function ignores the column 'Selection' of {label}, and uses every "
                 "object. To apply it, pass cat[cat['Selection']].")  # fmt: skip
        self._kept: list[tuple[NDArray, NDArray]] | None = None

    def _chunks(self) -> Iterator[tuple[NDArray, NDArray]]:
        if self._kept is None:
            chunks = self.reader.chunks(lambda ra, dec, z, weight: (to_position(ra, dec, self.distance(z)), weight))
            if self.reader.csize > 2 * CHUNK * self.comm.size:
                return chunks
            self._kept = list(chunks)  # few enough to keep between passes
        return iter(self._kept)

    @cached_property
    def summary(self) -> Summary:
        tally = Tally(_SAMPLE / max(self.reader.csize, 1))
        for position, weight in self._chunks():
            tally.add(position, weight)
        summary = tally.finish(self.comm)
        if summary.count < 2:
            raise ValueError(f"{self.label} has {summary.count} objects, so it has no pairs; check the cuts made on it")
        if not (summary.weight > 0 and 0 < summary.square < summary.weight * summary.weight < np.inf):
            raise ValueError(
                f"column {self.reader.columns[-1].name!r} of {self.label} sums to {summary.weight:g}. "
                "The weights must have a finite sum above 0, and two or more objects must have weight"
            )
        return summary

    def field(self, cell: float, brush: Brush) -> Field:
        """The compensated field, on a lattice of its own."""
        field = paint(self.comm, self._chunks(), self.reader.csize, survey_lattice([self.summary], cell, brush), brush)
        return brush.compensate(bounded(field, self.summary, brush))

    def rows(self) -> NDArray:
        """This rank's objects, as rows of x, y, z and weight."""
        return np.concatenate([np.column_stack(chunk) for chunk in self._chunks()])
