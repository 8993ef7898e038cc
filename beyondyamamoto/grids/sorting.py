"""Putting objects in order of the cell that they are in."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..maths.jit import compiled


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
