"""Each term of the paper's series as a sum of bipolar harmonics, and the weights of the terms.

A function T_m(a, b) of two unit vectors that rotates like Y_lm is fixed by one number
c[J1, J2] for each pair of degrees::

    T_m(a, b) = sum c[J1, J2] S^{J1 J2}_m(a, b)
    S^{J1 J2}_m(a, b) = sum_{M1 M2} Gaunt(l m; J1 M1, J2 M2) Y_{J1 M1}(a) Y_{J2 M2}(b) / norm

with the norm chosen so that S(a, a) = Y_lm(a). The solid harmonic of t a + b is then
sum_n C(l, n) t^n S^{n, l-n} (eq. A10). Every term of every series is that sum times
polynomials in a.b, so one Gauss-Legendre integral over a.b gives c with no error but rounding.
"""

from __future__ import annotations

from functools import lru_cache
from math import comb, prod
from typing import Callable, Dict, Tuple

import numpy as np
from numpy.typing import NDArray

from ..checks import NEGLIGIBLE
from .harmonics import gaunt, gauss_legendre, on_meridian, three_j_squared

BipolarSum = Dict[Tuple[int, int], float]  # c[J1, J2]

SERIES = ("hermite", "taylor", "even")


def bipolar_norm(ell: int, j1: int, j2: int) -> float:
    """The norm in the definition of S^{j1 j2} for degree ``ell``."""
    return (2 * j1 + 1) * (2 * j2 + 1) / (4 * np.pi) * three_j_squared(ell, j1, j2)


def binomial(top: float, count: int) -> float:
    """C(top, count) for any real ``top``. scipy's is NaN at negative integers."""
    return prod((top - i) / (i + 1) for i in range(count))


def gegenbauer(degree: int, index: float, x: NDArray) -> NDArray:
    """The coefficient of t^degree in (1 - 2 x t + t^2)^-index (eq. A13), index 0 included."""
    previous = np.zeros_like(x)
    current = np.ones_like(x)
    for n in range(1, degree + 1):
        following = (2 * x * (n + index - 1) * current - (n + 2 * index - 2) * previous) / n
        previous = current
        current = following
    return current


@lru_cache(maxsize=None)
def _bipolar_harmonic(ell: int, j1: int, j2: int, count: int) -> NDArray:
    """S_m for m >= 0, with b at the pole and a.b on ``count`` nodes: (ell + 1, count)."""
    rows = np.zeros((ell + 1, count))
    for m in range(min(ell, j1) + 1):
        rows[m] = gaunt(ell, j1, m, j2, 0) * on_meridian(j1, count)[m]
    return rows * np.sqrt((2 * j2 + 1) / (4 * np.pi)) / bipolar_norm(ell, j1, j2)


def _project(ell: int, degree: int, factor: Callable[[int, NDArray], NDArray]) -> BipolarSum:
    """c for sum_n C(l, n) factor(n, a.b) S^{n, l-n}, each factor a polynomial up to ``degree``."""
    count = ell + degree + 1
    cosine, weights = gauss_legendre(count)
    term = sum(
        comb(ell, n) * factor(n, cosine) * _bipolar_harmonic(ell, n, ell - n, count)
        for n in range(ell + 1)
    )
    signs_of_m = np.where(np.arange(ell + 1), 2, 1)
    measure = signs_of_m[:, None] * weights
    projection = {}
    for j1 in range(count):
        for j2 in range(abs(ell - j1), min(ell + j1 + 1, count), 2):
            basis = _bipolar_harmonic(ell, j1, j2, count)
            projection[j1, j2] = float((measure * basis * term).sum() / (measure * basis**2).sum())
    floor = NEGLIGIBLE * max(map(abs, projection.values()))
    return {degrees: c for degrees, c in projection.items() if abs(c) > floor}


@lru_cache(maxsize=None)
def shift_term(ell: int, order: int, power: int = 0) -> BipolarSum:
    """One term of the shift theorem (eq. 3.2), or of its generalisation (eq. C2).

    Parameters
    ----------
    ell, order, power : int
        The term is that of t^order in Y_lm(t a + b) / abs(t a + b)^power.
    """

    def factor(n: int, cosine: NDArray) -> NDArray:
        if n > order:
            return np.zeros_like(cosine)
        return gegenbauer(order - n, (ell + power) / 2, -cosine)

    return {
        (j1, j2): c
        for (j1, j2), c in _project(ell, order, factor).items()
        if j1 <= order and (j1 + order) % 2 == 0  # the selection rules of eq. 3.3
    }


@lru_cache(maxsize=None)
def bisector_term(ell: int, order: int) -> BipolarSum:
    """One term of the bisector's series (eqs. 5.3 and F4).

    Parameters
    ----------
    ell, order : int
        The term is that of (1 - a.b)^order in Y_lm(a + b).
    """

    def factor(n: int, cosine: NDArray) -> NDArray:
        return binomial(-ell / 2, order) * ((cosine - 1) / 2) ** order / 2**ell

    return _project(ell, order, factor)


@lru_cache(maxsize=None)
def legendre_shift_term(ell: int, order: int, power: int = 0) -> NDArray:
    """One term of the Legendre shift theorem (eq. 4.1), as a Legendre series in a.b.

    Contracting S^{J1 J2} with Y_lm(a) leaves L_J2(a.b), whatever J1 is.

    Parameters
    ----------
    ell, order, power : int
        The term is that of t^order in L_l(a . unit(t a + b)) / abs(t a + b)^power.
    """
    series = np.zeros(ell + order + 1)
    for (_, j2), c in shift_term(ell, order, power).items():
        series[j2] += c
    return series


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
