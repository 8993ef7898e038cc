"""Totals, bounds, a checksum and a sample of a catalogue, taken as it streams past.

The sample can then be sorted into cells of sky, distance or space that suit its density.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree
from scipy.special import gamma

from ..checks import NOTICEABLE
from ..maths.jit import compiled
from ..maths.points import SHAPE_OBJECTS, Points
from ..messages import warn
from ..parallel.collective import Comm
from ..parallel.machine import thread_map, thread_slices
from ..results.record import DistanceRelation

# Enough to find a mismatch of a percent between data and randoms, and their normalisation to a
# few parts in a thousand.
SAMPLE_SIZE = 2**17
_IDENTITY_OBJECTS = 100

# Objects are hashed by multiplying and shifting, as in splitmix64.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_SHIFT = np.uint64(29)
_HALF_BITS = 32

SLOTS = 131071  # a prime: cells are hashed into this many, far more than are ever occupied
CELL_OBJECTS = 4000  # enough to tell how large a cell must be to hold a share of a survey
_LEAST_NEIGHBOURS = 6  # whose distance gives a steady density


class Sample(NamedTuple):
    """The objects with any weight whose `position_keys` are lowest: a pseudo-random subset.

    It does not depend on the objects' order or ranks, and an object that is in two catalogues
    has the same key in both.
    """

    position: NDArray
    weight: NDArray
    key: NDArray

    def thinned(self, count: int) -> Sample:
        """At most ``count`` of the objects, in the order of their keys."""
        chosen = np.arange(len(self.key))
        if count < len(chosen):
            chosen = np.argpartition(self.key, count)[:count]
        chosen = chosen[np.argsort(self.key[chosen])]
        return Sample(*(column.take(chosen, 0) for column in self))


def merged_by_key(objects: Any, keys: NDArray) -> Any:
    """A named tuple of ``objects`` in the order of their ``keys``, with each key once.

    The weights of objects that share a key are added. Their other columns are the first one's.
    """
    order = np.argsort(keys)
    ordered = keys[order]
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1])[: len(keys)])
    firsts = order[starts]
    added = ("weight", "completeness") if len(starts) < len(keys) else ()
    return type(objects)(
        *(
            np.add.reduceat(column[order], starts) if name in added else column.take(firsts, 0)
            for name, column in objects._asdict().items()
        )
    )


@dataclass(frozen=True)
class CatalogSummary:
    """A catalogue in brief. Only the rounding of the sums depends on the objects' order or ranks.

    Attributes
    ----------
    count, weightless : int
        The number of objects, and of those whose weight is 0.
    weight, weight_squared : float
        The sums of w and of w^2.
    low, high : ndarray, (3,)
        The corners that bound the objects with any weight, in Mpc/h.
    r_min, r_max : float
        The range of their distances.
    checksum : int
        Of the positions and weights.
    unweighted : bool
        Whether every weight is 1.
    sample : Sample or None
        Some of the objects, the same on every rank. Two catalogues that are merged have none.
    relation : DistanceRelation or None
        Between the objects' redshifts and distances, if that is known.
    repeats : float
        The factor by which objects that are listed more than once raise the shot noise.
    """

    count: int
    weightless: int
    weight: float
    weight_squared: float
    low: NDArray
    high: NDArray
    r_min: float
    r_max: float
    checksum: int
    unweighted: bool
    sample: Sample = None  # type: ignore[assignment]
    relation: DistanceRelation | None = None
    repeats: float = 1.0

    def identity(self) -> dict[str, Any]:
        """What a result keeps to recognise the catalogue, even as a copy in single precision."""
        first_keys = self.sample.thinned(_IDENTITY_OBJECTS).key
        return {
            "count": self.count,
            "sum of weights": float(self.weight),
            "sum of squared weights": float(self.weight_squared),
            "hash of positions": f"{int(first_keys.sum()):x}",
        }

    def merged(self, other: CatalogSummary) -> CatalogSummary:
        """The summary of these objects and the ``other``'s together."""
        return CatalogSummary(
            count=self.count + other.count,
            weightless=self.weightless + other.weightless,
            weight=self.weight + other.weight,
            weight_squared=self.weight_squared + other.weight_squared,
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
            r_min=min(self.r_min, other.r_min),
            r_max=max(self.r_max, other.r_max),
            checksum=(self.checksum + other.checksum) % 2 ** (2 * _HALF_BITS),
            unweighted=self.unweighted and other.unweighted,
        )


def footprint_of(pairs: Sequence[tuple[CatalogSummary, CatalogSummary]]) -> Points:
    """Objects that show the shape of some ``pairs`` of data and randoms. Their weights add up to 1.

    They are randoms alone, which all of a survey's mocks share, if those are many and reach nearly
    as far as their data.
    """
    samples = []
    for data, randoms in pairs:
        slack = NOTICEABLE * (randoms.high - randoms.low)
        inside = np.all((data.low >= randoms.low - slack) & (data.high <= randoms.high + slack))
        enough = inside and len(randoms.sample.key) >= SHAPE_OBJECTS
        samples += [randoms.sample] if enough else [randoms.sample, data.sample]
    count, parts = SHAPE_OBJECTS // len(samples), []
    for sample in samples:
        position, weight, _ = sample.thinned(count)
        rows = np.arange(count) % len(weight)  # a few objects are each taken many times
        parts.append((position[rows], abs(weight[rows]) / abs(weight[rows]).sum() / len(samples)))
    return Points(*map(np.concatenate, zip(*parts)))


class RunningSummary:
    """Builds a `CatalogSummary` a chunk at a time.

    Parameters
    ----------
    objects : int, optional
        About how many objects there will be on all the ranks. If given, a sample is kept.
    """

    def __init__(self, objects: int | None = None) -> None:
        fraction = 0 if objects is None else min(SAMPLE_SIZE / max(objects, 1), 1)
        self._threshold = int(fraction * 2**_HALF_BITS)
        self._summaries: list[CatalogSummary] = []
        self._samples: list[Sample] = []
        self.add(Points(np.empty((0, 3)), np.empty(0)))

    def add(self, points: Points) -> None:
        """Take in some ``points``."""
        parts = [
            Points(*(column[part] for column in points))
            for part in thread_slices(len(points.weight))
        ]
        for summary, sample in thread_map(self._summarise, parts):
            self._summaries.append(summary)
            self._samples.append(sample)

    def _summarise(self, points: Points) -> tuple[CatalogSummary, Sample]:
        low, high = np.full(4, np.inf), np.full(4, -np.inf)  # of x, y, z and r^2
        sampled = np.empty(len(points.weight), bool)
        weightless, weight, square, checksum, unweighted = _scan(
            *points, *(each.view(np.uint64) for each in points), self._threshold, low, high, sampled
        )
        summary = CatalogSummary(
            count=len(points.weight),
            weightless=weightless,
            weight=weight,
            weight_squared=square,
            low=low[:3],
            high=high[:3],
            r_min=float(np.sqrt(low[3])),
            r_max=float(np.sqrt(max(high[3], 0))),
            checksum=int(checksum),
            unweighted=unweighted,
        )
        chosen = np.flatnonzero(sampled)
        position = points.position[chosen]
        return summary, Sample(position, points.weight[chosen], position_keys(position))

    def finish(self, comm: Comm, label: str | None = None) -> CatalogSummary:
        """The summary over all the ranks.

        Parameters
        ----------
        comm : MPI.Comm
            The ranks.
        label : str, optional
            The catalogue's name. If given, ranks that hold the same objects bring a warning.
        """
        by_rank = comm.allgather(reduce(CatalogSummary.merged, self._summaries))
        checksums = [summary.checksum for summary in by_rank if summary.count]
        sample = _joined(comm.allgather(_joined(self._samples)))
        repeats = _repeats(sample)
        if label is not None and len(set(checksums)) < len(checksums):
            warn(
                f"Several ranks hold the same objects of {label}, so each is counted more than "
                "once, and the shot noise and the normalisation are wrong. Give each rank its own "
                "rows, as in ArrayCatalog(rows[comm.rank :: comm.size])."
            )
        elif label is not None and repeats > 1 + NOTICEABLE:
            warn(
                f"Some objects of {label} are listed twice or more, at the same positions. Their "
                f"shot noise is then {repeats:.3g} times the sum over the rows, which is what "
                "attrs['shotnoise'] and the Poisson errors take. A matrix's offset and a "
                "covariance allow for it. List each object once, with the sum of its weights."
            )
        return replace(reduce(CatalogSummary.merged, by_rank), sample=sample, repeats=repeats)


def _repeats(sample: Sample) -> float:
    """The sum of squared weights once the objects at one position are merged, over that before."""
    keys = np.sort(sample.key)
    if np.all(keys[1:] != keys[:-1]):
        return 1.0
    distinct = merged_by_key(sample, sample.key)
    # On a grid, independent objects share a node by chance. Few values of x then serve them all.
    if len(np.unique(distinct.position[:, 0].astype("f4"))) < len(distinct.key) / 2:
        return 1.0
    with np.errstate(all="ignore"):  # weights that overflow are refused later
        return float(distinct.weight @ distinct.weight / (sample.weight @ sample.weight))


def _joined(samples: Sequence[Sample]) -> Sample:
    return Sample(*(np.concatenate(columns) for columns in zip(*samples)))


@compiled
def _mixed(state: np.uint64, word: np.uint64) -> np.uint64:
    state = (state ^ word) * _MULTIPLIER
    return state ^ (state >> _SHIFT)


@compiled
def _position_key(x: float, y: float, z: float) -> np.uint64:
    x_bits = np.uint64(np.float32(x).view(np.uint32))
    y_bits = np.uint64(np.float32(y).view(np.uint32))
    z_bits = np.uint64(np.float32(z).view(np.uint32))
    return _mixed(_mixed(_MULTIPLIER, x_bits << np.uint64(_HALF_BITS) | y_bits), z_bits)


@compiled
def position_keys(position: NDArray) -> NDArray:
    """A hash of each ``position`` (n, 3), which survives a copy in single precision."""
    keys = np.empty(len(position), np.uint64)
    for i in range(len(position)):
        keys[i] = _position_key(position[i, 0], position[i, 1], position[i, 2])
    return keys


@compiled
def _scan(
    position: NDArray,
    weight: NDArray,
    bits: NDArray,
    weight_bits: NDArray,
    threshold: int,
    low: NDArray,
    high: NDArray,
    sampled: NDArray,
) -> tuple:
    weightless = 0
    total = 0.0
    square = 0.0
    checksum = np.uint64(0)
    unweighted = True
    for i in range(len(weight)):
        place = _mixed(_mixed(_mixed(np.uint64(1), bits[i, 0]), bits[i, 1]), bits[i, 2])
        checksum += _mixed(place, weight_bits[i])
        total += weight[i]
        square += weight[i] ** 2
        unweighted &= weight[i] == 1
        if weight[i] == 0:
            weightless += 1
            sampled[i] = False
            continue
        x, y, z = position[i, 0], position[i, 1], position[i, 2]
        sampled[i] = _position_key(x, y, z) >> np.uint64(_HALF_BITS) < np.uint64(threshold)
        r_squared = x * x + y * y + z * z
        inside = (low[0] <= x) & (x <= high[0]) & (low[1] <= y) & (y <= high[1])
        inside &= (low[2] <= z) & (z <= high[2])
        if not (inside & (low[3] <= r_squared) & (r_squared <= high[3])):
            for bound, value in enumerate((x, y, z, r_squared)):
                low[bound] = min(low[bound], value)
                high[bound] = max(high[bound], value)
    return weightless, total, square, checksum, unweighted


def cell_side(points: NDArray, share: float, dimensions: int) -> float:
    """The side of a cell that typically holds some share of the objects.

    Parameters
    ----------
    points : ndarray, (n, coordinates)
        A few thousand of them, in random order.
    share : float
        From 0 to 1.
    dimensions : int
        Of the space that they fill: 2 for unit vectors.
    """
    wanted = share * len(points)
    neighbours = int(min(max(wanted, _LEAST_NEIGHBOURS), len(points) - 1))
    distances, _ = cKDTree(points).query(points[: CELL_OBJECTS // 20], [neighbours + 1])
    unit_ball = np.pi ** (dimensions / 2) / gamma(dimensions / 2 + 1)
    return float(np.median(distances) * (unit_ball * wanted / neighbours) ** (1 / dimensions))


@compiled
def cell_slots(points: NDArray, side: float) -> NDArray:
    """The slot of the cubic cell of this ``side`` in which each of ``points`` (n, 3) lies."""
    slots = np.empty(len(points), np.int64)
    for i in range(len(points)):
        slot = 0
        for coordinate in points[i]:
            slot = (slot + int(np.floor(coordinate / side))) * 2654435761 % SLOTS  # Knuth's hash
        slots[i] = slot
    return slots


def filled_volume(sample: Sample) -> float:
    """About what volume a ``sample`` of objects fills, in (Mpc/h)^3. Infinite if they are few."""
    points = sample.thinned(CELL_OBJECTS).position
    if len(points) <= _LEAST_NEIGHBOURS:
        return np.inf
    return cell_side(points, 1 / len(points), dimensions=3) ** 3 * len(points) or np.inf
