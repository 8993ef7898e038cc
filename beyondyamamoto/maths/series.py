"""The weights with which the terms of the midpoint's series are summed."""

from __future__ import annotations

from functools import lru_cache
from math import comb

import numpy as np
from numpy.typing import NDArray

SERIES = ("hermite", "taylor", "even")


@lru_cache(maxsize=None)
def euler_number(n: int) -> int:
    """The Euler number E_n: 1, 0, -1, 0, 5, 0, -61, and so on.

    Parameters
    ----------
    n : int
        The index, from 0.

    Returns
    -------
    int
        n! times the Taylor coefficient of x^n in sech x.
    """
    if n % 2:
        return 0
    if n == 0:
        return 1
    return -sum(comb(n, j) * euler_number(j) for j in range(0, n, 2))


def hermite_weights(order: int) -> NDArray:
    """The weights that turn the symmetrised Taylor terms into two-point Hermite interpolation.

    The error of the weighted sum at the midpoint is O(θ^(2n+2)).

    Parameters
    ----------
    order : int
        The last term, n.

    Returns
    -------
    ndarray, (order + 1,)
        w_α = Σ_{j=0}^{n-α} C(n+j, j) / 2^(n+j), for α from 0 to n.
    """
    if order < 0:
        raise ValueError(f"order={order} is negative; give an integer >= 0")
    return np.cumsum([comb(order + j, j) / 2 ** (order + j) for j in range(order + 1)])[::-1]


def series_weights(series: str, order: int) -> NDArray:
    """The weight of each symmetrised Taylor term in one of the midpoint's series.

    Parameters
    ----------
    series : {'hermite', 'taylor', 'even'}
        Hermite interpolation, the paper's all-parity form (eq. 3.5), or its parity-even form
        (eq. 3.20).
    order : int
        The last term, α_max.

    Returns
    -------
    ndarray, (order + 1,)
    """
    if series == "hermite":
        return hermite_weights(order)
    if series == "even":
        return np.array([float(euler_number(n)) for n in range(order + 1)])
    if series == "taylor":
        return np.ones(order + 1)
    raise ValueError(f"series={series!r} is unknown; choose 'hermite', 'taylor' or 'even'")
