"""Legendre polynomials: their values, their products and their means over wedges."""

from __future__ import annotations

from typing import Sequence

import numpy as np
from numpy.polynomial.legendre import Legendre
from numpy.typing import NDArray

from .harmonics import three_j_squared
from .jit import compiled


@compiled
def legendre_rows(ell_max: int, mu: NDArray, mu_squared: NDArray) -> NDArray:
    """L_0 to L_ell_max, by Bonnet's recurrence with the factor mu taken out of the odd ones.

    Parameters
    ----------
    ell_max : int
        The highest degree.
    mu, mu_squared : ndarray, (n,)
        The argument and its square. Even degrees depend on ``mu_squared`` alone, which may
        therefore be continued below 0.

    Returns
    -------
    ndarray, (ell_max + 1, n)
    """
    rows = np.empty((ell_max + 2, len(mu)))
    for i in range(len(mu)):
        rows[0, i] = 1.0
        rows[1, i] = 1.0
    for ell in range(2, ell_max + 1):
        a = (2 * ell - 1) / ell
        b = (ell - 1) / ell
        new = rows[ell]
        last = rows[ell - 1]
        before = rows[ell - 2]
        for i in range(len(mu)):
            new[i] = a * (1.0 if ell % 2 else mu_squared[i]) * last[i] - b * before[i]
    for ell in range(1, ell_max + 1, 2):
        odd = rows[ell]
        for i in range(len(mu)):
            odd[i] *= mu[i]
    return rows[: ell_max + 1]


def product_coefficients(
    poles: Sequence[int], first_poles: Sequence[int], second_poles: Sequence[int]
) -> NDArray:
    """The coefficient of L_l in L_l' L_L, which is (2l+1) (l l' L; 0 0 0)^2.

    Parameters
    ----------
    poles, first_poles, second_poles : sequence of int
        The values of l, l' and L.

    Returns
    -------
    ndarray, (poles, first_poles, second_poles)
    """
    table = np.empty((len(poles), len(first_poles), len(second_poles)))
    for i, j, k in np.ndindex(table.shape):
        ell = poles[i]
        table[i, j, k] = (2 * ell + 1) * three_j_squared(ell, first_poles[j], second_poles[k])
    return table


def wedge_means(poles: Sequence[int], mu_edges: NDArray) -> NDArray:
    """The mean of each L_l over each bin of abs(mu), both signs of mu taken together.

    Parameters
    ----------
    poles : sequence of int
        The degrees l.
    mu_edges : ndarray, (wedges + 1,)
        The edges of the wedges, from 0 to 1.

    Returns
    -------
    ndarray, (poles, wedges)
    """
    means = np.zeros((len(poles), len(mu_edges) - 1))
    for row, ell in enumerate(poles):
        if ell % 2 == 0:
            means[row] = np.diff(Legendre.basis(ell).integ()(mu_edges)) / np.diff(mu_edges)
    return means
