"""Totals, bounds and a checksum of a catalogue, taken as it streams past."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ..grids.collective import Comm
from ..grids.paint import Points
from ..maths.jit import compiled

# Each object is hashed by multiplying and shifting, as in splitmix64. The checksum is the sum of
# the hashes, and the top half of a position's hash decides whether it is in the sample.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_SHIFT = np.uint64(29)
_HASH_BITS = 64
_HALF_BITS = 32
_R_SQUARED = 3  # the bound that follows those of x, y and z


@dataclass(frozen=True)
class CatalogSummary:
    """A catalogue in brief. Only the rounding of the sums depends on the objects' order or ranks.

    Attributes
    ----------
    count : int
        The number of objects.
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
    sample : ndarray, (n, 3)
        The positions of a pseudo-random subset.
    """

    count: int
    weight: float
    weight_squared: float
    low: NDArray
    high: NDArray
    r_min: float
    r_max: float
    checksum: int
    unweighted: bool
    sample: NDArray

    def merged(self, other: CatalogSummary) -> CatalogSummary:
        """The summary of these objects and the ``other``'s together."""
        return CatalogSummary(
            count=self.count + other.count,
            weight=self.weight + other.weight,
            weight_squared=self.weight_squared + other.weight_squared,
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
            r_min=min(self.r_min, other.r_min),
            r_max=max(self.r_max, other.r_max),
            checksum=(self.checksum + other.checksum) % 2**_HASH_BITS,
            unweighted=self.unweighted and other.unweighted,
            sample=np.concatenate([self.sample, other.sample]),
        )


class RunningSummary:
    """Builds a `CatalogSummary` a chunk at a time.

    Parameters
    ----------
    sample_fraction : float, default 0
        About what share of the objects to keep as the sample.
    """

    def __init__(self, sample_fraction: float = 0.0) -> None:
        self._threshold = int(min(sample_fraction, 1) * 2**_HALF_BITS)
        self._so_far = self._of_chunk(Points(np.empty((0, 3)), np.empty(0)))

    def _of_chunk(self, points: Points) -> CatalogSummary:
        low = np.full(_R_SQUARED + 1, np.inf)
        high = np.full(_R_SQUARED + 1, -np.inf)
        sampled = np.empty(len(points.weight), bool)
        weight, square, checksum, unweighted = _scan(*points, self._threshold, low, high, sampled)
        return CatalogSummary(
            count=len(points.weight),
            weight=weight,
            weight_squared=square,
            low=low[:_R_SQUARED],
            high=high[:_R_SQUARED],
            r_min=float(np.sqrt(low[_R_SQUARED])),
            r_max=float(np.sqrt(max(high[_R_SQUARED], 0))),
            checksum=int(checksum),
            unweighted=unweighted,
            sample=points.position[np.flatnonzero(sampled)],
        )

    def add(self, points: Points) -> None:
        """Take in some ``points``."""
        self._so_far = self._so_far.merged(self._of_chunk(points))

    def finish(self, comm: Comm) -> CatalogSummary:
        """The summary over all the ranks of ``comm``."""
        return reduce(CatalogSummary.merged, comm.allgather(self._so_far))


@compiled
def _scan(
    position: NDArray,
    weight: NDArray,
    threshold: int,
    low: NDArray,
    high: NDArray,
    sampled: NDArray,
) -> tuple:
    def mixed(state: np.uint64, word: np.uint64) -> np.uint64:
        state = (state ^ word) * _MULTIPLIER
        return state ^ (state >> _SHIFT)

    bits = position.view(np.uint64)
    weight_bits = weight.view(np.uint64)
    total = 0.0
    square = 0.0
    checksum = np.uint64(0)
    unweighted = True
    for i in range(len(weight)):
        place = mixed(mixed(mixed(np.uint64(1), bits[i, 0]), bits[i, 1]), bits[i, 2])
        checksum += mixed(place, weight_bits[i])
        sampled[i] = place >> np.uint64(_HALF_BITS) < np.uint64(threshold)
        total += weight[i]
        square += weight[i] ** 2
        unweighted &= weight[i] == 1
        if weight[i] != 0:
            x, y, z = position[i, 0], position[i, 1], position[i, 2]
            for bound, value in enumerate((x, y, z, x * x + y * y + z * z)):
                if value < low[bound]:
                    low[bound] = value
                if value > high[bound]:
                    high[bound] = value
    return total, square, checksum, unweighted
