"""The weights with which the terms of a series are summed."""

from functools import cache
from math import comb

import numpy as np
from numpy.typing import NDArray


@cache
def euler_number(n: int) -> int:
    """E_n = 1, 0, -1, 0, 5, 0, -61, ...: the Taylor coefficients of sech, times n!."""
    if n % 2:
        return 0
    return -sum(comb(n, j) * euler_number(j) for j in range(0, n, 2)) if n else 1


def hermite_weights(order: int) -> NDArray:
    """w_alpha = sum_{j=0}^{n-alpha} C(n+j, j) / 2^(n+j), for alpha = 0 .. n = ``order``.

    With these weights the symmetrised Taylor terms give the two-point Hermite
    interpolant at the midpoint, whose error is O(theta^(2n+2)).
    """
    if order < 0:
        raise ValueError(f"order={order} is negative; give an integer >= 0")
    return np.cumsum([comb(order + j, j) / 2 ** (order + j) for j in range(order + 1)])[::-1]


def series_weights(series: str, order: int) -> NDArray:
    """The weight of each symmetrised Taylor term, alpha = 0 .. ``order``, in the named series."""
    if series == "hermite":
        return hermite_weights(order)
    if series == "even":
        return np.array([float(euler_number(n)) for n in range(order + 1)])
    if series == "taylor":
        return np.ones(order + 1)
    raise ValueError(f"series={series!r} is unknown; choose 'hermite', 'taylor' or 'even'")
