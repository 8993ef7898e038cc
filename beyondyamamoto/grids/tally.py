"""Totals, bounds and a checksum of a catalogue, taken as it streams past."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..maths.jit import compiled
from .collective import Comm


@dataclass(frozen=True)
class Summary:
    """A whole catalogue. Nothing here depends on the objects' order or ranks, but for rounding in the sums."""

    count: int
    weight: float
    square: float  # the sum of the squared weights
    low: NDArray  # the corners and distances that bound the objects with any weight
    high: NDArray
    near: float
    far: float
    checksum: int
    unweighted: bool
    sample: NDArray  # the positions of a pseudo-random subset


@compiled
def _tally(position: NDArray, weight: NDArray, threshold: int, bounds: NDArray, chosen: NDArray) -> tuple:
    bits, weight_bits = position.view(np.uint64), weight.view(np.uint64)
    total, square, checksum, unweighted = 0.0, 0.0, np.uint64(0), True

    def mixed(state: np.uint64, word: np.uint64) -> np.uint64:
        state = (state ^ word) * np.uint64(0x9E3779B97F4A7C15)
        return state ^ (state >> np.uint64(29))

    for i in range(len(weight)):
        place = mixed(mixed(mixed(np.uint64(1), bits[i, 0]), bits[i, 1]), bits[i, 2])
        checksum += mixed(place, weight_bits[i])
        chosen[i] = place >> np.uint64(32) < np.uint64(threshold)
        total += weight[i]
        square += weight[i] ** 2
        unweighted &= weight[i] == 1
        if weight[i] != 0:
            x, y, z = position[i, 0], position[i, 1], position[i, 2]
            for dim, value in enumerate((x, y, z, x * x + y * y + z * z)):
                if value < bounds[0, dim]:
                    bounds[0, dim] = value
                if value > bounds[1, dim]:
                    bounds[1, dim] = value
    return total, square, checksum, unweighted


class Tally:
    """Builds a ``Summary`` whose sample holds about ``fraction`` of the objects."""

    def __init__(self, fraction: float = 0.0) -> None:
        self._threshold = int(min(fraction, 1) * 2**32)
        self._bounds = np.array([[np.inf] * 4, [-np.inf] * 4])
        self._parts: list[tuple] = [(0, 0.0, 0.0, 0, True, np.empty((0, 3)))]

    def add(self, position: NDArray, weight: NDArray) -> None:
        """Take contiguous float64 positions (n, 3) and weights."""
        chosen = np.empty(len(weight), bool)
        sums = _tally(position, weight, self._threshold, self._bounds, chosen)
        self._parts.append((len(weight), *sums, position[np.flatnonzero(chosen)]))

    def finish(self, comm: Comm) -> Summary:
        """Combine the ranks."""
        counts, weights, squares, checksums, unweighted, samples = zip(*self._parts, strict=True)
        mine = (
            sum(counts),
            sum(weights),
            sum(squares),
            sum(checksums),
            all(unweighted),
            np.concatenate(samples),
            self._bounds,
        )
        counts, weights, squares, checksums, unweighted, samples, bounds = zip(*comm.allgather(mine), strict=True)
        low, high = np.min(bounds, axis=0)[0], np.max(bounds, axis=0)[1]
        near, far = float(np.sqrt(low[3])), float(np.sqrt(max(high[3], 0)))
        return Summary(sum(counts), sum(weights), sum(squares), low[:3], high[:3], near, far,
                       sum(checksums) % 2**64, all(unweighted), np.concatenate(samples))  # fmt: skip
