"""From sums over separation to bins of k."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn

from ..checks import SINGLE_ROUNDING
from .jit import compiled

# x^2 j_l(x) is tabulated in steps of this size: in log x below x = 1, where it is a power law, and
# in x above.
_STEP = 0.025
_TABLE_END = 1000.0  # beyond, a series in 1 / x takes over
# A polynomial through so many nodes follows a wave over so many radians to 1e-10.
_PANEL_NODES = 16
_PANEL_RADIANS = 6


def multipole_factors(poles: tuple[int, ...]) -> NDArray:
    """(2l + 1) i^l for each of ``poles``, without the i of an odd l."""
    ells = np.array(poles)
    return (2 * ells + 1) * (-1.0) ** (ells // 2)


def bessel_sum(ell: int, k_edges: NDArray, separations: NDArray, values: NDArray) -> NDArray:
    """The sum of ``values * j_l(k separations)``, averaged over each bin with weight k^2.

    Parameters
    ----------
    ell : int
        The order of the spherical Bessel function.
    k_edges : ndarray, (bins + 1,)
        The bin edges in h/Mpc.
    separations, values : ndarray, (n,)
        Separations in Mpc/h, and the pair sum at each.

    Returns
    -------
    ndarray, (bins,)
    """
    at_zero = values[separations == 0].sum() if ell == 0 else 0.0
    filled = (separations > 0) & (values != 0)
    separations = separations[filled]
    values = values[filled]
    separations, values = on_fewer_nodes(separations, values, k_edges[-1])
    weights = values / separations**3
    below_edge = [_integral(ell, 2, k * separations) @ weights for k in k_edges]
    return 3 * np.diff(below_edge) / np.diff(k_edges**3) + at_zero


def on_fewer_nodes(separations: NDArray, values: NDArray, k_max: float) -> tuple[NDArray, NDArray]:
    """Fewer ``separations`` and ``values`` with the same sum of j_l(k Delta) up to ``k_max``.

    They are the nodes of a polynomial in each panel of separation. Those in the first, where
    j_l is a steep power, are left as they are.
    """
    width = _PANEL_RADIANS / k_max
    far = separations > width
    panel, place = np.divmod(separations[far] / width, 1)
    polynomials = chebvander(2 * place - 1, _PANEL_NODES - 1).T
    moments = np.array([np.bincount(panel.astype(int), values[far] * row) for row in polynomials])
    x = chebpts1(_PANEL_NODES)
    at_nodes = np.linalg.solve(chebvander(x, _PANEL_NODES - 1).T, moments[:, 1:])
    nodes = width * (np.arange(1, moments.shape[1]) + (1 + x[:, None]) / 2)
    return np.append(separations[~far], nodes), np.append(values[~far], at_nodes)


def bessel_integrals(ell: int, power: int, k: NDArray, separations: NDArray) -> NDArray:
    """The integral of k^power j_l(k s) from 0 to each of some wavenumbers: (separations, k).

    Parameters
    ----------
    ell, power : int
        The order of the spherical Bessel function, and a power of at least 0.
    k : ndarray
        The upper limits in h/Mpc.
    separations : ndarray, (n,)
        Values of s above 0, in Mpc/h.
    """
    s = separations[:, None]
    return _integral(ell, power, s * k) / s ** (power + 1)


def _integral(ell: int, power: int, x: NDArray) -> NDArray:
    """The integral of x^power j_l(x) from 0."""
    values = _piecewise(*_table(ell, power), np.minimum(x, _TABLE_END).ravel()).reshape(x.shape)
    far = x > _TABLE_END
    if far.any():
        values[far] += _far_integral(ell, power, x[far]) - _far_integral(ell, power, _TABLE_END)
    return values


@lru_cache(maxsize=None)
def _table(ell: int, power: int) -> tuple[NDArray, NDArray]:
    """Some knots, and the coefficients of that integral's polynomial from each to the next."""
    below_one = np.geomspace(SINGLE_ROUNDING, 1, int(-np.log(SINGLE_ROUNDING) / _STEP))[:-1]
    x = np.concatenate([[0], below_one, np.arange(1, _TABLE_END + 1, _STEP)])
    return x, CubicSpline(x, x**power * spherical_jn(ell, x)).antiderivative().c.T.copy()


@compiled
def _piecewise(knots: NDArray, coefficients: NDArray, x: NDArray) -> NDArray:
    """A table's value at each ``x``. Above 1 the steps are even, so they need no search."""
    one, values = np.searchsorted(knots, 1.0), np.zeros(len(x))
    for i in range(len(x)):
        if x[i] >= 1:
            step = one + int((x[i] - 1) / _STEP)
        else:
            step = np.searchsorted(knots[1:one], x[i], side="right")
        for coefficient in coefficients[step]:
            values[i] = values[i] * (x[i] - knots[step]) + coefficient
    return values


def _far_integral(ell: int, power: int, x: NDArray | float) -> NDArray:
    """An antiderivative for large x.

    x^p j_l(x) is the real part of exp(i x) sum_n a_n x^(p-1-n). Its integral has the same form,
    with coefficients b_n such that i b_n + (p - n) b_(n-1) = a_n.
    """
    a = (-1j) ** (ell + 1)
    b = [a / 1j]
    for n in range(1, ell + 5):  # four terms more than j_l itself has
        a *= 1j * (ell + n) * (ell - n + 1) / (2 * n)
        b.append((a - (power - n) * b[-1]) / 1j)
    of_cosine, of_sine = (np.polyval(part(b)[::-1], 1 / x) for part in (np.real, np.imag))
    return x ** (power - 1) * (of_cosine * np.cos(x) - of_sine * np.sin(x))
