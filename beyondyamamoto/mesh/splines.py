"""The compiled loops that sort objects by plane, and paint them with a B-spline."""

from __future__ import annotations

from functools import lru_cache
from typing import Callable

import numpy as np
from numpy.typing import NDArray

from ..maths.jit import compiled

WEIGHT = 3  # the column after x, y and z

_STRIPS = 16  # each plane is sorted into this many strips, so that painting stays in cache
_JUST_UNDER_STRIPS = _STRIPS - 1e-9  # so that rounding cannot make a strip too many


@compiled
def _wrapped(u: float, period: float) -> float:
    if 0 <= u < period:
        return u
    u -= period * np.floor(u / period)
    return u if 0 <= u < period else 0.0


@compiled
def sorted_rows(
    position: NDArray, weight: NDArray, corner: NDArray, cell: NDArray, shape: NDArray, out: NDArray
) -> NDArray:
    """Write rows of x, y, z and weight, in cells and wrapped, sorted by plane and strip.

    Returns the first row of each plane.

    Parameters
    ----------
    position, weight : ndarray
        The objects.
    corner, cell, shape : ndarray, (3,)
        The lowest node, and the sizes of a cell and of the mesh.
    out : ndarray, (n, 4)
        Space for the rows.
    """

    x0, y0, z0 = corner
    dx, dy, dz = cell
    nx, ny, nz = shape.astype(np.float64)
    keys = np.empty(len(weight), np.uint32)
    starts = np.zeros(shape[0] * _STRIPS + 1, np.uint64)
    strips_per_cell = _JUST_UNDER_STRIPS / ny
    for i in range(len(weight)):
        x = _wrapped((position[i, 0] - x0) / dx, nx)
        y = _wrapped((position[i, 1] - y0) / dy, ny)
        keys[i] = np.int32(x) * _STRIPS + np.int32(y * strips_per_cell)
    counts = starts[1:]
    for key in keys:
        counts[key] += np.uint64(1)
    starts = np.cumsum(starts)
    plane_starts = starts[::_STRIPS].astype(np.int64)
    for i in range(len(weight)):
        row = starts[keys[i]]
        starts[keys[i]] = row + np.uint64(1)
        out[row, 0] = _wrapped((position[i, 0] - x0) / dx, nx)
        out[row, 1] = _wrapped((position[i, 1] - y0) / dy, ny)
        out[row, 2] = _wrapped((position[i, 2] - z0) / dz, nz)
        out[row, WEIGHT] = weight[i]
    return plane_starts


@compiled
def _spline(width: int, u: float) -> tuple[int, tuple[float, float, float, float]]:
    """The first node that a B-spline at u > 0 touches, and its weights on four nodes."""
    start = u + 1 - width / 2
    first = int(start)
    t = start - first
    s = 1 - t
    if width == 3:
        return first, (s * s / 2, 0.5 + s * t, t * t / 2, 0.0)
    if width == 2:
        return first, (s, t, 0.0, 0.0)
    if width == 4:
        second = 2 / 3 - t * t * (1 - t / 2)
        third = 2 / 3 - s * s * (1 - s / 2)
        return first, (s * s * s / 6, second, third, t * t * t / 6)
    return first, (1.0, 0.0, 0.0, 0.0)


@lru_cache(maxsize=None)
def depositor(width: int) -> Callable[[NDArray, NDArray, NDArray], None]:
    """The painting loop for a B-spline of this ``width``, which the compiler then unrolls."""

    @compiled
    def deposit(rows: NDArray, offset: NDArray, block: NDArray) -> None:
        flat = block.ravel()
        _, ny, nz = block.shape
        for n in range(len(rows)):
            x, x_weights = _spline(width, rows[n, 0] + offset[0])
            y, y_weights = _spline(width, rows[n, 1] + offset[1])
            z, z_weights = _spline(width, rows[n, 2] + offset[2])
            for i in range(width):
                for j in range(width):
                    weight = rows[n, WEIGHT] * x_weights[i] * y_weights[j]
                    node = np.uint64(((x + i) * ny + y + j) * nz + z)
                    for k in range(width):
                        flat[node + np.uint64(k)] += weight * z_weights[k]

    return deposit
