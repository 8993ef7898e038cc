"""Weighted points in space: their directions, and their order by cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import compiled

CHUNK = 1_000_000  # objects per rank at a time; a multiple of nbodykit's own chunks
TRIAL_OBJECTS = 1500  # stand for a catalogue when only a rough answer is needed
SHAPE_OBJECTS = 20_000  # stand for it when its shape is needed to a percent
WEIGHT = 3  # in rows that hold x, y, z and a weight
TABLE_POINTS = 4096  # of a table of a smooth function of one variable
# Work is cut into pieces of these sizes.
BLOCK = 64  # modes or nodes, whose values then stay in the fastest cache
VALUES_AT_ONCE = 2**19  # numbers in a temporary array
BLOCK_BYTES = 2**22  # of a file or a message


@compiled
def counting_order(cells: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """The stable order of some ``cells``, all below ``count``, and where each starts in it."""
    starts = np.zeros(count + 1, np.int64)
    for cell in cells:
        starts[cell + 1] += 1
    starts = np.cumsum(starts)
    filled = starts.copy()
    order = np.empty(len(cells), np.int64)
    for row, cell in enumerate(cells):
        order[filled[cell]] = row
        filled[cell] += 1
    return order, starts


class Points(NamedTuple):
    """Some objects: contiguous float64 positions (n, 3) in Mpc/h, and weights (n,)."""

    position: NDArray
    weight: NDArray


def lengths(vectors: NDArray) -> NDArray:
    """Those of some ``vectors`` (n, 3)."""
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def unit_vectors(vectors: NDArray) -> NDArray:
    """``vectors`` (n, 3) over their lengths. One of no length stays 0."""
    length = lengths(vectors)
    return vectors / np.where(length > 0, length, 1)[:, None]
