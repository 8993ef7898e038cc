"""One catalogue of weighted objects, which is read a chunk at a time."""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, Callable, Hashable, Iterator, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..files.columns import Column, ColumnReader
from ..files.coordinates import RedshiftSample
from ..maths.jit import compiled
from ..maths.points import Labelled, Points
from ..mesh.assignment import MassAssignment
from ..mesh.field import Field, Lattice
from ..mesh.paint import paint, with_distances
from ..parallel.collective import sum_over_ranks
from ..parallel.machine import thread_map, thread_slices
from .overlap import Overlap, overlap
from .summary import CatalogSummary, RunningSummary, position_keys

T = TypeVar("T")

_SUMMED_AT_ONCE = 1024  # objects: partial sums keep the rounding small


def remembered(kept: dict[Any, Any], key: Hashable, make: Callable[[], T]) -> T:
    """What ``make`` gave the first time that this ``key`` was asked of the dict ``kept``."""
    if key not in kept:
        kept[key] = make()
    return kept[key]


class WeightSums(NamedTuple):
    """Sums over one catalogue.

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


class Catalog:
    """Galaxies or randoms, for either statistic. Every method is collective.

    An object is painted with its completeness weight times its FKP weight times its value.

    Parameters
    ----------
    source : CatalogSource
        An nbodykit catalogue.
    label : str
        Its name in messages.
    columns : dict
        The `Column` for 'completeness', and for any of 'fkp', 'value', 'nbar', 'redshift' and
        'other_fkp', which is the FKP weight of the same objects in a second field. Any further
        columns are for ``locate``.
    locate : callable
        Gives the positions (n, 3) in Mpc/h, from a dict of the values of those columns.
    selection : str, optional
        The column that says which objects to use.
    most_held : int, default 0
        Up to so many objects on each rank are kept in memory between passes.

    Attributes
    ----------
    kept : dict
        What has been made from these objects alone. A `RandomsCache` may hold it for later.
    in_cache : bool
        Whether one does.
    regions, bits : ndarray or None
        For a jackknife, the number of the region of each of this rank's objects. For pair weights,
        the bits of each, in words of 32.
    """

    def __init__(
        self,
        source: Any,
        label: str,
        columns: dict[str, Column],
        locate: Callable[[dict[str, NDArray]], NDArray] = itemgetter("position"),
        selection: str | None = None,
        most_held: int = 0,
    ) -> None:
        self.comm = source.comm
        self.label = label
        self.columns = columns
        self.reader = ColumnReader(source, label, list(columns.values()), selection)
        self.kept: dict[Any, Any] = {}
        self.in_cache = False
        self.regions: Any = None
        self.bits: Any = None
        self.totals: tuple[CatalogSummary, WeightSums] | None = None
        self._locate = locate
        self._held: list[Points] | None = None
        self._fits_in_memory = source.csize <= most_held * self.comm.size

    def _read_totals(self) -> tuple[CatalogSummary, WeightSums]:
        while self.totals is None:
            deque(self.chunks(), maxlen=0)
        return self.totals

    @property
    def summary(self) -> CatalogSummary:
        """The bounds, the total weight and a sample. The catalogue is read if it has not been."""
        return self._read_totals()[0]

    @property
    def sums(self) -> WeightSums:
        """The sums of each kind of weight, which come from the same pass."""
        return self._read_totals()[1]

    @property
    def has_values(self) -> bool:
        """Whether a column of values changes the painted weights."""
        painted = (self.summary.weight, self.summary.weight_squared)
        return not np.allclose(painted, (self.sums.weight, self.sums.weight_squared), atol=0)

    def first_positions(self, count: int) -> NDArray:
        """The positions of the first ``count`` objects of every rank."""
        return self._locate(dict(zip(self.columns, self.reader.first_rows(count))))

    def _weighed(self, *values: NDArray) -> tuple[Points, NDArray, dict[str, NDArray]]:
        """A chunk's objects, its `WeightSums`, and the ``values`` of its columns by name."""
        columns = dict(zip(self.columns, values))
        completeness = columns["completeness"]
        painted = np.empty(len(completeness))
        ones = None if "fkp" in columns else np.ones(len(painted))
        fkp = columns.get("fkp", ones)
        nbar = columns["nbar"] if "nbar" in columns else np.zeros(len(painted))
        value = columns.get("value", ones)
        value = value * columns["velocity"] if "velocity" in columns else value
        factors = [completeness, fkp, columns.get("other_fkp", fkp), value]
        arrays: list[Any] = [*factors, nbar, columns.get("redshift", nbar), painted]
        parts = thread_slices(len(painted))
        sums = thread_map(lambda part: _weight_sums(*(array[part] for array in arrays)), parts)
        return Points(self._locate(columns), painted), np.array(sums), columns

    def with_completeness(self) -> Iterator[tuple[Points, NDArray]]:
        """This rank's objects, a chunk at a time, with their completeness weights."""
        for points, _, columns in self.reader.chunks(self._weighed):
            yield points, columns["completeness"]

    def chunks(self) -> Iterator[Points]:
        """This rank's objects, a chunk at a time. The first pass also takes the totals."""
        if self._held is not None:
            return iter(self._held)
        chunks = self._with_totals()
        if self.totals is not None:
            chunks = (points for points, _ in self.with_completeness())
        if self._fits_in_memory:
            self._held = list(chunks)
        return chunks if self._held is None else iter(self._held)

    def _with_totals(self) -> Iterator[Points]:
        running = RunningSummary(self.reader.csize)
        redshifts = RedshiftSample(self.reader.csize)
        chunk_sums = [np.zeros((1, len(WeightSums._fields)))]
        for points, sums, columns in self.reader.chunks(self._weighed):
            running.add(points)
            chunk_sums.append(sums)
            if "redshift" in columns:
                redshifts.add(columns["redshift"], points.position)
            yield points
        summary = running.finish(self.comm, self.label)
        with np.errstate(over="ignore", invalid="ignore"):
            total = WeightSums(*sum_over_ranks(self.comm, np.vstack(chunk_sums).sum(0)).tolist())
        if not summary.count:
            chosen = self.reader.selection
            cause = f"column {chosen!r} selects none" if chosen else "its cuts leave 0 objects"
            raise ValueError(f"{self.label} has no objects: it is empty, or {cause}")
        if not (np.isfinite(total.completeness) and 0 < summary.weight_squared < np.inf):
            roles = ("completeness", "fkp", "velocity")
            names = [self.columns[role].name for role in roles if role in self.columns]
            raise ValueError(
                f"the weights of {self.label} are all 0, or overflow; check column "
                + " and ".join(map(repr, names))
            )
        self.totals = (replace(summary, relation=redshifts.relation(self.comm)), total)
        self.kept.setdefault("totals", self.totals)

    def labelled_chunks(self) -> Iterator[Labelled]:
        """The same objects as `chunks` gives. Their labels are any region, and then any bits."""
        columns, start = [each for each in (self.regions, self.bits) if each is not None], 0
        for position, weight in self.chunks():
            own = [column[start : start + len(weight)] for column in columns]
            yield Labelled(position, weight, np.column_stack([np.empty((len(weight), 0)), *own]))
            start += len(weight)

    def labelled(self) -> Labelled:
        """All of those at once."""
        return Labelled(*map(np.concatenate, zip(*self.labelled_chunks())))

    @cached_property
    def identity(self) -> tuple[int, int]:
        """Checksums of the objects and of their regions, as a key to what is made from both."""
        of_regions = 0
        for position, _, labels in self.labelled_chunks() if self.regions is not None else ():
            of_regions += int((position_keys(position) * (labels[:, 0].astype("u8") + 1)).sum())
        return self.summary.checksum, self.comm.allreduce(of_regions)

    def unit_chunks(self) -> Iterator[Points]:
        """The same objects as `chunks` gives, with every weight 1."""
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

    def overlap(self, other: Catalog, rough: bool = False) -> Overlap:
        """The integral of this catalogue's density times an ``other``'s; ``rough`` is quicker."""
        measure = partial(overlap, self.comm, self.summary, other.summary, rough)
        return remembered(self.kept, ("overlap", other.summary.checksum, rough), measure)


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


def paint_catalog(
    catalog: Catalog, lattice: Lattice, assignment: MassAssignment, weighted: bool = True
) -> Field:
    """The field of a catalogue, not compensated. Collective.

    Parameters
    ----------
    catalog : Catalog
        The objects. Their totals are taken in the same pass.
    lattice : Lattice
        The nodes.
    assignment : MassAssignment
        How to paint them.
    weighted : bool, default True
        If false, every weight is taken as 1.
    """
    chunks = catalog.chunks() if weighted else catalog.unit_chunks()
    field = paint(catalog.comm, chunks, catalog.reader.csize, lattice, assignment)
    summary = catalog.summary if weighted else catalog.unit_summary
    return with_distances(field, summary.r_min, summary.r_max, assignment)
