"""A fair sample of the randoms' pairs, with a few million in each octave of separation.

Close pairs are rare, so all of them are taken. For wider ones the randoms are cut into random
blocks, and only pairs within a block are taken. Many objects still take part, so the noise is
that of the pairs alone. No mesh is involved: a thin slice is as easy as a thick cone.
"""

from __future__ import annotations

from typing import Iterator, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from .randoms import Randoms

PAIRS_PER_OCTAVE = 3e6  # which makes the noise of a matrix about 5e-4 of the monopole
_ENOUGH_OBJECTS = 5e5  # in one octave's blocks, for their own noise to be below that of the pairs
_TURNS = 64  # in which an octave's blocks are searched, and dealt out to the ranks
_TRIAL_PAIRS = 2e4  # from which the number of pairs in an octave is predicted
_BATCH = 2**15  # pairs handed over at a time
_NEAREST = 1e-7  # of the survey's size: a triangle with a shorter side is left out


class Octave(NamedTuple):
    """The pairs from ``low`` to ``high`` Mpc/h, within blocks of so many objects at each end."""

    low: float
    high: float
    blocks: int
    first_size: int
    second_size: int

    def turns(self) -> list[range]:
        """The numbers of the blocks that are searched together."""
        cuts = np.unique(np.linspace(0, self.blocks, _TURNS + 1).astype(int))
        return list(map(range, cuts, cuts[1:]))


class PairBatch(NamedTuple):
    """Some pairs: their ends (n, 3), the sides of their triangles, and w1 w2."""

    first: NDArray
    second: NDArray
    r1: NDArray
    r2: NDArray
    separation: NDArray
    weight: NDArray

    def select(self, which: NDArray | slice) -> PairBatch:
        """Those of the pairs that ``which`` picks."""
        return PairBatch(*(column[which] for column in self))

    def moved(self, shift: NDArray) -> PairBatch:
        """The same pairs, with a ``shift`` (3,) added to both ends."""
        if not shift.any():
            return self
        first, second = self.first + shift, self.second + shift
        return self._replace(first=first, second=second, r1=_lengths(first), r2=_lengths(second))

    def swapped(self) -> PairBatch:
        """The same pairs, the other way round."""
        return PairBatch(self.second, self.first, self.r2, self.r1, self.separation, self.weight)


class PairSampler:
    """Draws the pairs. Nothing here communicates.

    Parameters
    ----------
    first, second : Randoms
        The objects at each end. If they are one, each pair comes in one order only.

    Attributes
    ----------
    diameter : float
        No pair is longer than this, in Mpc/h.
    octaves : list of Octave
        From the longest pairs down. The last reaches to 0.
    """

    def __init__(self, first: Randoms, second: Randoms) -> None:
        self.first = first
        self.auto = first is second
        # Two tracers may share their randoms. In one order, each block would then pair its
        # objects with themselves far more often than the whole catalogue does.
        self.second = (
            second
            if self.auto
            else Randoms(second.summary, second.position[::-1], second.weight[::-1])
        )
        both = first.summary.merged(second.summary)
        self.diameter = min(float(np.linalg.norm(both.high - both.low)), 2 * both.r_max)
        self.octaves = list(self._plan())

    def _plan(self) -> Iterator[Octave]:
        sizes = np.array([len(self.first.weight), len(self.second.weight)], dtype=float)
        all_pairs = sizes.prod() / (2 if self.auto else 1)
        high = self.diameter
        share = 1.0
        while share * all_pairs > 2 * PAIRS_PER_OCTAVE:
            wanted = PAIRS_PER_OCTAVE / (share * all_pairs)  # of the pairs
            needed = max((_ENOUGH_OBJECTS / sizes.max()) ** 2 / wanted, _TURNS)
            blocks = round(min(1 / wanted, needed))
            block_sizes = np.maximum(sizes * min(np.sqrt(wanted / blocks), 1 / blocks), 2)
            blocks = int(min(blocks, *(sizes // block_sizes.astype(int))))
            yield Octave(high / 2, high, blocks, int(block_sizes[0]), int(block_sizes[1]))
            high /= 2
            share = self._share_within(high, guess=share / 2**3)
        yield Octave(0.0, high, 1, int(sizes[0]), int(sizes[1]))

    def _share_within(self, radius: float, guess: float) -> float:
        size = int(np.sqrt(_TRIAL_PAIRS / guess))
        one = _tree(self.first.position[:size])
        two = _tree(self.second.position[:size])
        coincident, within = one.count_neighbors(two, [0, radius])
        return (within - coincident + 1) / (one.n * two.n)

    def total_weight(self, octave: Octave) -> float:
        """The weight of the pairs, at any separation, that an ``octave``'s blocks hold."""
        w1 = self.first.weight[: octave.blocks * octave.first_size].reshape(octave.blocks, -1)
        w2 = self.second.weight[: octave.blocks * octave.second_size].reshape(octave.blocks, -1)
        total = w1.sum(axis=1) @ w2.sum(axis=1)
        return (total - np.vdot(w1, w1)) / 2 if self.auto else total

    def _side_by_side(self, position: NDArray, block_size: int) -> cKDTree:
        """A tree in which each block lies too far along x to have pairs with another."""
        moved = position.copy()
        moved[:, 0] += 3 * self.diameter * (np.arange(len(position)) // block_size)
        return _tree(moved)

    def pairs(self, octave: Octave, blocks: range) -> Iterator[PairBatch]:
        """Those within each of some ``blocks`` of an ``octave``."""
        first_rows = slice(blocks.start * octave.first_size, blocks.stop * octave.first_size)
        second_rows = slice(blocks.start * octave.second_size, blocks.stop * octave.second_size)
        first = self.first.position[first_rows]
        second = self.second.position[second_rows]
        tree = self._side_by_side(first, octave.first_size)
        if self.auto:
            i, j = tree.query_pairs(octave.high, output_type="ndarray").T
        else:
            other = self._side_by_side(second, octave.second_size)
            found = tree.sparse_distance_matrix(other, octave.high, output_type="ndarray")
            i, j = found["i"], found["j"]
        r1, r2 = _lengths(first), _lengths(second)
        w1, w2 = self.first.weight[first_rows], self.second.weight[second_rows]
        shortest = _NEAREST * self.diameter
        for start in range(0, len(i), _BATCH):
            one, two = i[start : start + _BATCH], j[start : start + _BATCH]
            ends = (first.take(one, axis=0), second.take(two, axis=0))
            separation = _lengths(ends[1] - ends[0])
            batch = PairBatch(*ends, r1[one], r2[two], separation, w1[one] * w2[two])
            keep = (separation > max(octave.low, shortest)) & (separation <= octave.high)
            keep &= np.minimum(batch.r1, batch.r2) > shortest
            yield batch.select(np.flatnonzero(keep))


def _tree(position: NDArray) -> cKDTree:
    return cKDTree(position, balanced_tree=False, compact_nodes=False)  # quickest to build


def _lengths(vectors: NDArray) -> NDArray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
