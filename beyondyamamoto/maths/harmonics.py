"""Real spherical harmonics and their triple integrals.

For a unit vector, Y_lm = Q_l^|m|(z) * Re (x + iy)^m if m >= 0, and Im (x + iy)^|m| if
m < 0. They are orthonormal and carry no Condon-Shortley sign.
"""

from functools import cache
from math import factorial

import numpy as np
from numpy.typing import NDArray

from .jit import compiled


@compiled
def polar(ell: int, m: int, z: NDArray, out: NDArray, previous: NDArray) -> None:
    """Write Q_ell^m(z) to ``out``, by the stable upward recurrence. ``previous`` is scratch."""
    start = (2.0 if m else 1.0) / (4 * np.pi)
    for j in range(1, m + 1):
        start *= (2 * j + 1) / (2 * j)
    start = np.sqrt(start)
    for i in range(len(z)):
        out[i] = start
        previous[i] = 0.0
    b = 0.0
    for j in range(m + 1, ell + 1):
        a = np.sqrt((4 * j * j - 1) / (j * j - m * m))
        for i in range(len(z)):
            current = out[i]
            out[i] = a * (z[i] * current - b * previous[i])
            previous[i] = current
        b = 1 / a


@compiled
def fill_harmonics(ell: int, unit: NDArray, out: NDArray, work: NDArray) -> None:
    """Write Y_lm of ``unit`` (3, n) to row ``ell + m`` of ``out``. ``work`` is (4, n) scratch."""
    x, y, z = unit[0], unit[1], unit[2]
    cos, sin, q = work[0], work[1], work[2]
    polar(ell, 0, z, out[ell], work[3])
    cos[:] = 1.0
    sin[:] = 0.0
    for m in range(1, ell + 1):
        polar(ell, m, z, q, work[3])
        for i in range(len(z)):
            cos[i], sin[i] = cos[i] * x[i] - sin[i] * y[i], sin[i] * x[i] + cos[i] * y[i]
            out[ell + m, i] = q[i] * cos[i]
            out[ell - m, i] = q[i] * sin[i]


def real_harmonics(ell: int, unit: NDArray) -> NDArray:
    """Y_lm of unit vectors (3, n), as an array (2 ell + 1, n) with m from -ell to ell."""
    count = unit.shape[1]
    out = np.empty((2 * ell + 1, count))
    fill_harmonics(ell, np.ascontiguousarray(unit, dtype=float), out, np.empty((4, count)))
    return out


@cache
def gauss(count: int) -> tuple[NDArray, NDArray]:
    """Gauss-Legendre nodes and weights on (-1, 1)."""
    return np.polynomial.legendre.leggauss(count)


@cache
def meridian(ell: int, count: int) -> NDArray:
    """Row m >= 0 is the complex Y_ell^m at longitude 0, without its sign, on ``gauss(count)``."""
    z = gauss(count)[0]
    rows = real_harmonics(ell, np.array([np.sqrt(1 - z**2), 0 * z, z]))[ell:]
    rows[1:] /= np.sqrt(2)
    return rows


@cache
def three_j_squared(a: int, b: int, c: int) -> float:
    """The square of the Wigner symbol (a b c; 0 0 0)."""
    half, odd = divmod(a + b + c, 2)
    if odd or max(a, b, c) > half:
        return 0.0
    top, bottom = factorial(half) ** 2, factorial(2 * half + 1)
    for j in (a, b, c):
        top *= factorial(2 * (half - j))
        bottom *= factorial(half - j) ** 2
    return top / bottom


@cache
def gaunt(ell: int, j1: int, m1: int, j2: int, m2: int) -> float:
    """The coefficient of the complex Y_ell^(m1+m2) in the product Y_j1^m1 Y_j2^m2."""
    factors = ((ell, m1 + m2), (j1, m1), (j2, m2))
    if not three_j_squared(ell, j1, j2) or any(abs(m) > j for j, m in factors):
        return 0.0
    count = (ell + j1 + j2) // 2 + 1
    integrand = gauss(count)[1]
    for j, m in factors:
        integrand = integrand * meridian(j, count)[abs(m)] * (-1) ** max(m, 0)
    value = 2 * np.pi * float(integrand.sum())
    return value if abs(value) > 1e-14 else 0.0


@cache
def real_gaunt(ell: int, j1: int, j2: int) -> NDArray:
    """The integrals of Y_lm Y_j1m1 Y_j2m2 for real harmonics, indexed [ell+m, j1+m1, j2+m2]."""
    count = (ell + j1 + j2) // 2 + 1
    longitude = np.arange(2 * count) * np.pi / count
    in_z, in_longitude = [], []
    for j in (ell, j1, j2):
        m = np.arange(-j, j + 1)[:, None]
        in_z.append(meridian(j, count)[abs(m[:, 0])])
        in_longitude.append(np.where(m < 0, -np.sin(m * longitude), np.cos(m * longitude)) * np.where(m, np.sqrt(2), 1))
    table = np.einsum("an,bn,cn->abc", in_z[0] * gauss(count)[1], *in_z[1:])
    table *= np.einsum("an,bn,cn->abc", *in_longitude) * np.pi / count
    table[abs(table) < 1e-14] = 0
    return table
