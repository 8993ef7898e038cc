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
    starts = np.zeros(count + 2, np.int64)
    for cell in cells:
        starts[np.uint64(cell + 2)] += 1
    for cell in range(count + 1):
        starts[cell + 1] += starts[cell]
    order = np.empty(len(cells), np.int64)
    for row, cell in enumerate(cells):
        order[np.uint64(starts[np.uint64(cell + 1)])] = row
        starts[np.uint64(cell + 1)] += 1
    return order, starts[:-1]


@compiled
def sorted_by(rows: NDArray, cells: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """The same with some ``rows`` of three coordinates and a weight in that order."""
    order, starts = counting_order(cells, count)
    ordered = np.empty_like(rows)
    for place, row in enumerate(order):
        for column in range(WEIGHT + 1):
            ordered[place, column] = rows[np.uint64(row), column]
    return ordered, starts


@compiled
def bounds(position: NDArray) -> tuple[NDArray, NDArray]:
    """The lowest and the highest corner of some objects at a ``position`` (n, 3)."""
    low_x = low_y = low_z = np.inf
    high_x = high_y = high_z = -np.inf
    for i in range(len(position)):
        x, y, z = position[i, 0], position[i, 1], position[i, 2]
        low_x, low_y, low_z = min(low_x, x), min(low_y, y), min(low_z, z)
        high_x, high_y, high_z = max(high_x, x), max(high_y, y), max(high_z, z)
    return np.array([low_x, low_y, low_z]), np.array([high_x, high_y, high_z])


@compiled
def bins_of(values: NDArray, edges: NDArray) -> NDArray:
    """How many of some increasing ``edges`` each of some ``values``, from 0 up, has reached.

    This is numpy's ``searchsorted``, by a table, which is several times quicker.
    """
    table, per_value = np.zeros(16 * len(edges) + 2, np.int64), 16 * len(edges) / edges[-1]
    for edge in edges:
        table[int(edge * per_value) + 1] += 1
    for place in range(1, len(table)):
        table[place] += table[place - 1]
    bins = np.empty(len(values), np.int64)
    for i in range(len(values)):
        found = table[np.uint64(min(values[i] * per_value, len(table) - 1.0))]
        while found < len(edges) and values[i] >= edges[np.uint64(found)]:
            found += 1
        bins[i] = found
    return bins


class Points(NamedTuple):
    """Some objects: contiguous float64 positions (n, 3) in Mpc/h, and weights (n,)."""

    position: NDArray
    weight: NDArray


class Labelled(NamedTuple):
    """The same, with some whole numbers for each object, as floats: (n, any)."""

    position: NDArray
    weight: NDArray
    labels: NDArray


def lengths(vectors: NDArray) -> NDArray:
    """Those of some ``vectors`` (n, 3)."""
    x, y, z = vectors.T
    return np.sqrt(x * x + y * y + z * z)


def unit_vectors(vectors: NDArray) -> NDArray:
    """``vectors`` (n, 3) over their lengths. One of no length stays 0."""
    length = lengths(vectors)
    return vectors / np.where(length > 0, length, 1)[:, None]
