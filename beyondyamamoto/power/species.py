"""The data or the randoms of an FKP mesh, read once for both painting and totals."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Iterator, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..files.columns import LEAST_NBAR, Column, ColumnReader
from ..files.redshifts import RedshiftSample, redshift_column
from ..maths.jit import compiled
from ..maths.points import Points
from ..mesh.assignment import MassAssignment
from ..mesh.field import Field
from ..mesh.lattice import Lattice
from ..mesh.paint import paint, with_distances
from ..pairs.samples import TRIAL_OBJECTS
from ..parallel.collective import sum_over_ranks
from ..parallel.threads import thread_map, thread_slices
from ..survey.cache import CacheEntry
from ..survey.summary import CatalogSummary, RunningSummary

_SUMMED_AT_ONCE = 1024  # objects: partial sums keep the rounding small
_SAME_WEIGHT = 1e-5  # weights that agree this well follow the rule, in single precision too


class WeightSums(NamedTuple):
    """Sums over one species.

    c is the completeness weight, f and g are the FKP weights of this field and of the other,
    n is the mean density and z the redshift.
    """

    completeness: float = 0.0  # c
    weight: float = 0.0  # c f
    weight_squared: float = 0.0  # (c f)^2
    norm: float = 0.0  # n c f g, the integral of n^2 w^2 (eq. 2.6)
    shot_noise: float = 0.0  # c^2 f g
    norm_squared: float = 0.0  # n^3 c f^2 g^2, the integral of n^4 w^4
    negative_norm: float = 0.0  # the part of norm from n < 0
    redshift: float = 0.0  # z n c f g


_SUM_COUNT = len(WeightSums._fields)


class Totals(NamedTuple):
    """What one pass over a species finds. ``P0`` is that of its FKP weights, if they have one."""

    summary: CatalogSummary
    sums: WeightSums
    P0: float | None


class Species:
    """One catalogue of an FKP mesh. Every method is collective.

    Parameters
    ----------
    mesh : FKPCatalogMesh
        The mesh, which names the columns.
    catalog : CatalogSource
        Its data or its randoms.
    label : str
        The catalogue's name in messages.
    other_fkp_weight : str
        The column of the other field's FKP weight.
    with_nbar : bool, default True
        Whether to read the mean density. If not, the sums that need it are 0.
    with_redshift : bool, default False
        Whether to read the redshifts too, if the catalogue has any.

    Attributes
    ----------
    totals : Totals or None
        Set by `summarise` or `paint`.
    kept : CacheEntry
        Where to keep what is made from these objects. For randoms, it may be a cache's.
    """

    def __init__(
        self,
        mesh: Any,
        catalog: Any,
        label: str,
        other_fkp_weight: str,
        with_nbar: bool = True,
        with_redshift: bool = False,
    ) -> None:
        self.mesh = mesh
        self.label = label
        self.catalog = catalog
        self.with_nbar = with_nbar
        columns = {
            "position": Column(mesh._uncentered_position, "position", shape=(3,)),
            "completeness": Column(mesh.comp_weight, "comp_weight"),
            "fkp": Column(mesh.fkp_weight, "fkp_weight"),
            "value": Column(mesh.value, "value"),
        }
        if with_nbar:
            columns["nbar"] = Column(mesh.nbar, "nbar", low=LEAST_NBAR)
        if other_fkp_weight != mesh.fkp_weight:
            columns["other_fkp"] = Column(other_fkp_weight, "fkp_weight")
        if with_redshift:
            columns.update(zip(["z"], redshift_column(catalog, label)))
        self._roles = list(columns)
        self._redshifts = RedshiftSample(catalog.csize)
        self.reader = ColumnReader(catalog, label, list(columns.values()), mesh.selection)
        self.totals: Any = None
        self.kept = CacheEntry({}, (), 0)

    @property
    def summary(self) -> CatalogSummary:
        """Of the weighted objects, once they have been read."""
        return self.totals.summary

    @property
    def sums(self) -> WeightSums:
        """The sums of the weights, once they have been read."""
        return self.totals.sums

    @property
    def has_values(self) -> bool:
        """Whether the column of values changes the painted weights, once they have been read."""
        painted = (self.summary.weight, self.summary.weight_squared)
        return not np.allclose(painted, (self.sums.weight, self.sums.weight_squared), atol=0)

    def points(self) -> Iterator[Points]:
        """The weighted objects, a chunk at a time."""
        return (points for points, _ in self.reader.chunks(self._weigh))

    def with_completeness(self) -> Iterator[tuple[Points, NDArray]]:
        """The same, each with its completeness weights."""
        place = self._roles.index("completeness")
        return self.reader.chunks(lambda *columns: (self._weigh(*columns)[0], columns[place]))

    def chunks(self) -> Iterator[Points]:
        """The weighted objects again. ``totals`` is set when they have all been taken."""
        running = RunningSummary(self.reader.csize)
        sums = np.zeros(len(WeightSums._fields))
        for points, chunk_sums in self.reader.chunks(self._weigh):
            running.add(points)
            with np.errstate(over="ignore", invalid="ignore"):
                sums += chunk_sums
            yield points
        comm = self.reader.comm
        summary = running.finish(comm, self.label)
        if "z" in self._roles:
            summary = replace(summary, relation=self._redshifts.relation(comm))
        P0 = fitted_P0(self.mesh, self.catalog, self.label) if self.with_nbar else None
        self.totals = Totals(summary, WeightSums(*sum_over_ranks(comm, sums).tolist()), P0)
        self._check_totals()

    def _weigh(self, *columns: NDArray) -> tuple[Points, WeightSums]:
        by_role = dict(zip(self._roles, columns))
        if "z" in by_role and self.totals is None:
            self._redshifts.add(by_role["z"], by_role["position"])
        return _weigh(**by_role)

    def _check_totals(self) -> None:
        summary, sums, _ = self.totals
        if not summary.count:
            raise ValueError(
                f"{self.label} has no objects: it is empty, or column {self.mesh.selection!r} "
                "selects none"
            )
        if not (np.isfinite(sums.completeness) and 0 < summary.weight_squared < np.inf):
            raise ValueError(
                f"the weights of {self.label} are all 0, or overflow; "
                f"check columns {self.mesh.comp_weight!r} and {self.mesh.fkp_weight!r}"
            )

    def summarise(self) -> CatalogSummary:
        """Take the totals without painting."""
        for _ in self.chunks():
            pass
        return self.totals.summary

    def paint(self, lattice: Lattice, assignment: MassAssignment) -> Field:
        """Paint on ``lattice`` by ``assignment``, and take the totals."""
        field = paint(self.reader.comm, self.chunks(), self.reader.csize, lattice, assignment)
        summary = self.totals.summary
        return with_distances(field, summary.r_min, summary.r_max, assignment)


def fitted_P0(mesh: Any, catalog: Any, label: str) -> float | None:
    """The P0 of some FKP weights, which nbodykit does not record, or None if there is none.

    Parameters
    ----------
    mesh : FKPCatalogMesh
        Which names the columns.
    catalog : CatalogSource
        Its data or its randoms.
    label : str
        The catalogue's name in messages.
    """
    columns = [Column(mesh.fkp_weight, "fkp_weight")]
    if mesh.nbar in catalog:
        columns.append(Column(mesh.nbar, "nbar"))
    weight, *nbar = ColumnReader(catalog, label, columns, mesh.selection).first_rows(TRIAL_OBJECTS)
    density = weight * (nbar[0] if nbar else 0)  # the rule reads 1 - w = P0 n w
    P0 = float((1 - weight) @ density / (density @ density)) if density.any() else 0.0
    return P0 if np.allclose(weight + P0 * density, 1, rtol=_SAME_WEIGHT, atol=0) else None


def _weigh(
    position: NDArray,
    completeness: NDArray,
    fkp: NDArray,
    value: NDArray,
    nbar: NDArray | None = None,
    other_fkp: NDArray | None = None,
    z: NDArray | None = None,
) -> tuple[Points, WeightSums]:
    weight = np.empty(len(fkp))
    nbar = np.zeros(len(fkp)) if nbar is None else nbar
    other_fkp = fkp if other_fkp is None else other_fkp
    columns = (completeness, fkp, other_fkp, value, nbar, nbar if z is None else z, weight)
    parts = thread_slices(len(fkp))
    sums = thread_map(lambda part: _weight_sums(*(column[part] for column in columns)), parts)
    with np.errstate(over="ignore", invalid="ignore"):
        return Points(position, weight), WeightSums(*np.sum(sums, axis=0))


@compiled
def _weight_sums(
    completeness: NDArray,
    fkp: NDArray,
    other_fkp: NDArray,
    value: NDArray,
    nbar: NDArray,
    z: NDArray,
    painted: NDArray,
) -> NDArray:
    """The fields of `WeightSums`. ``painted`` gets the weight that each object is painted with."""
    sums = np.zeros(_SUM_COUNT)
    for start in range(0, len(fkp), _SUMMED_AT_ONCE):
        total = weights = squares = norm = shot_noise = norm_squared = negative = redshift = 0.0
        for i in range(np.uint64(start), np.uint64(min(start + _SUMMED_AT_ONCE, len(fkp)))):
            weight = completeness[i] * fkp[i]
            other_density = nbar[i] * other_fkp[i]
            total += completeness[i]
            weights += weight
            squares += weight * weight
            norm += weight * other_density
            shot_noise += weight * (completeness[i] * other_fkp[i])
            norm_squared += weight * nbar[i] * fkp[i] * (other_density * other_density)
            negative += weight * other_density if nbar[i] < 0 else 0.0
            redshift += weight * other_density * z[i]
            painted[i] = weight * value[i]
        sums += np.array(
            [total, weights, squares, norm, shot_noise, norm_squared, negative, redshift]
        )
    return sums
