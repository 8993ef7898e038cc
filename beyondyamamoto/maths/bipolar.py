"""Each series term as a sum of bipolar harmonics.

A function T_m(a, b) of two unit vectors that rotates like Y_lm is fixed by one number
c[J1, J2] for each pair of degrees:

    T_m(a, b) = sum c[J1, J2] S^{J1 J2}_m(a, b)
    S^{J1 J2}_m(a, b) = sum_{M1 M2} Gaunt(l m; J1 M1, J2 M2) Y_{J1 M1}(a) Y_{J2 M2}(b) / norm

with the norm chosen so that S(a, a) = Y_lm(a). The solid harmonic of t a + b is then
sum_n C(l, n) t^n S^{n, l-n}. Every term of every series is that sum times polynomials in
a.b, so one Gauss-Legendre integral over a.b gives c with no error but rounding.
"""

from collections.abc import Callable
from functools import cache
from math import comb, prod

import numpy as np
from numpy.typing import NDArray

from .harmonics import gaunt, gauss, meridian, three_j_squared

Reduced = dict[tuple[int, int], float]


def bipolar_norm(ell: int, j1: int, j2: int) -> float:
    """The norm in the definition of S."""
    return (2 * j1 + 1) * (2 * j2 + 1) / (4 * np.pi) * three_j_squared(ell, j1, j2)


def binomial(top: float, count: int) -> float:
    """The binomial coefficient for any real ``top``; scipy's is NaN at negative integers."""
    return prod((top - i) / (i + 1) for i in range(count))


def gegenbauer(degree: int, index: float, x: NDArray) -> NDArray:
    """The coefficient of t^degree in (1 - 2 x t + t^2)^-index, index 0 included."""
    previous, current = np.zeros_like(x), np.ones_like(x)
    for n in range(1, degree + 1):
        previous, current = current, (2 * x * (n + index - 1) * current - (n + 2 * index - 2) * previous) / n
    return current


@cache
def _bipolar(ell: int, j1: int, j2: int, count: int) -> NDArray:
    """S_m for m >= 0, with b at the pole and a.b on ``gauss(count)``: (ell + 1, count)."""
    rows = np.zeros((ell + 1, count))
    for m in range(min(ell, j1) + 1):
        rows[m] = gaunt(ell, j1, m, j2, 0) * meridian(j1, count)[m]
    return rows * np.sqrt((2 * j2 + 1) / (4 * np.pi)) / bipolar_norm(ell, j1, j2)


def _project(ell: int, degree: int, factor: Callable[[int, NDArray], NDArray]) -> Reduced:
    """c for sum_n C(l, n) factor(n, a.b) S^{n, l-n}, where each factor is a polynomial up to ``degree``."""
    count = ell + degree + 1
    x, weight = gauss(count)
    term = sum(comb(ell, n) * factor(n, x) * _bipolar(ell, n, ell - n, count) for n in range(ell + 1))
    measure = np.where(np.arange(ell + 1), 2, 1)[:, None] * weight
    reduced = {}
    for j1 in range(count):
        for j2 in range(abs(ell - j1), min(ell + j1 + 1, count), 2):
            basis = _bipolar(ell, j1, j2, count)
            reduced[j1, j2] = float((measure * basis * term).sum() / (measure * basis**2).sum())
    floor = 1e-13 * max(map(abs, reduced.values()))
    return {key: value for key, value in reduced.items() if abs(value) > floor}


@cache
def shift_term(ell: int, order: int, power: int = 0) -> Reduced:
    """c for the t^order term of Y_lm(t a + b) / |t a + b|^power."""

    def factor(n: int, x: NDArray) -> NDArray:
        return gegenbauer(order - n, (ell + power) / 2, -x) if n <= order else 0 * x

    return {key: c for key, c in _project(ell, order, factor).items() if key[0] <= order and (key[0] + order) % 2 == 0}


@cache
def bisector_term(ell: int, order: int) -> Reduced:
    """c for the (1 - a.b)^order term of Y_lm(a + b)."""
    return _project(ell, order, lambda n, x: binomial(-ell / 2, order) * ((x - 1) / 2) ** order / 2**ell)


@cache
def legendre_term(ell: int, order: int, power: int = 0) -> NDArray:
    """The t^order term of L_l(a . unit(t a + b)) / |t a + b|^power, as a Legendre series in a.b.

    Contracting S^{J1 J2} with Y_lm(a) leaves L_J2(a.b), whatever J1 is.
    """
    series = np.zeros(ell + order + 1)
    for (_, j2), c in shift_term(ell, order, power).items():
        series[j2] += c
    return series
