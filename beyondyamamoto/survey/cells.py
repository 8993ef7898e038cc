"""Sorting a sample into cells of sky, distance or space that suit its density."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree
from scipy.special import gamma

from ..maths.jit import compiled
from .summary import Sample

SLOTS = 131071  # a prime: cells are hashed into this many, far more than are ever occupied
CELL_OBJECTS = 4000  # enough to tell how large a cell must be to hold a share of a survey
_LEAST_NEIGHBOURS = 6  # whose distance gives a steady density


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
