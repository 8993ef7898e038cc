"""Weighted points in space: their directions, and their order by cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import compiled

CHUNK = 1_000_000  # objects per rank at a time; a multiple of nbodykit's own chunks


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
