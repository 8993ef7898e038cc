"""Real spherical harmonics and their triple integrals.

For a unit vector, Y_lm = Q_l^|m|(z) Re (x + iy)^m if m >= 0, and Q_l^|m|(z) Im (x + iy)^|m|
if m < 0. They are orthonormal and carry no Condon-Shortley sign.
"""

from __future__ import annotations

from functools import lru_cache
from math import factorial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..checks import NEGLIGIBLE
from .jit import compiled

Y00 = 1 / np.sqrt(4 * np.pi)


class Quadrature(NamedTuple):
    """The nodes and weights of a rule for integration."""

    nodes: NDArray
    weights: NDArray


@lru_cache(maxsize=None)
def gauss_legendre(count: int) -> Quadrature:
    """The Gauss-Legendre rule on (-1, 1) with ``count`` nodes."""
    return Quadrature(*np.polynomial.legendre.leggauss(count))


@compiled
def fill_polar_factor(ell: int, m: int, z: NDArray, out: NDArray, scratch: NDArray) -> None:
    """Compute Q_l^m(z) by the stable upward recurrence in l.

    Parameters
    ----------
    ell, m : int
        The degree and order, with 0 <= m <= ell.
    z : ndarray, (n,)
        The cosine of the polar angle.
    out, scratch : ndarray, (n,) or longer
        Space for the result, and for the previous degree.
    """
    start = (2.0 if m else 1.0) / (4 * np.pi)
    for j in range(1, m + 1):
        start *= (2 * j + 1) / (2 * j)
    start = np.sqrt(start)
    for i in range(len(z)):
        out[i] = start
        scratch[i] = 0.0
    b = 0.0
    for j in range(m + 1, ell + 1):
        a = np.sqrt((4 * j * j - 1) / (j * j - m * m))
        for i in range(len(z)):
            current = out[i]
            out[i] = a * (z[i] * current - b * scratch[i])
            scratch[i] = current
        b = 1 / a


@compiled
def fill_harmonics(ell: int, unit: NDArray, out: NDArray, scratch: NDArray) -> None:
    """Compute the real Y_lm for every m.

    Parameters
    ----------
    ell : int
        The degree.
    unit : ndarray, (3, n)
        Unit vectors.
    out : ndarray, (2 ell + 1, n) or taller
        Row ``ell + m`` gets Y_lm.
    scratch : ndarray, (4, n)
        Work space.
    """
    x, y, z = unit[0], unit[1], unit[2]
    real = scratch[0]  # of (x + iy)^m
    imaginary = scratch[1]
    polar = scratch[2]
    fill_polar_factor(ell, 0, z, out[ell], scratch[3])
    real[:] = 1.0
    imaginary[:] = 0.0
    for m in range(1, ell + 1):
        fill_polar_factor(ell, m, z, polar, scratch[3])
        for i in range(len(z)):
            next_real = real[i] * x[i] - imaginary[i] * y[i]
            imaginary[i] = imaginary[i] * x[i] + real[i] * y[i]
            real[i] = next_real
            out[ell + m, i] = polar[i] * real[i]
            out[ell - m, i] = polar[i] * imaginary[i]


def real_harmonics(ell: int, unit: NDArray) -> NDArray:
    """The real Y_lm, with m from -l to l along the first axis.

    Parameters
    ----------
    ell : int
        The degree.
    unit : ndarray, (3, n)
        Unit vectors.
    """
    count = unit.shape[1]
    out = np.empty((2 * ell + 1, count))
    fill_harmonics(ell, np.ascontiguousarray(unit, dtype=float), out, np.empty((4, count)))
    return out


@lru_cache(maxsize=None)
def on_meridian(ell: int, count: int) -> NDArray:
    """The complex Y_l^m at longitude 0, without its sign, in row m >= 0.

    Parameters
    ----------
    ell : int
        The degree.
    count : int
        The number of Gauss-Legendre nodes in z at which it is taken.
    """
    z = gauss_legendre(count).nodes
    rows = real_harmonics(ell, np.array([np.sqrt(1 - z**2), np.zeros_like(z), z]))[ell:]
    rows[1:] /= np.sqrt(2)
    return rows


@lru_cache(maxsize=None)
def polar_series(ell: int, m: int, highest: int) -> NDArray:
    """Y_lm at longitude 0, for ``ell`` and ``m`` >= 0, as a Fourier series in the polar angle.

    These are the coefficients of cos(n theta) from n = 0, and then of sin(n theta) from n = 1,
    both up to the ``highest``.
    """
    theta = np.linspace(0, 2 * np.pi, 2 * highest + 2, endpoint=False)
    values = real_harmonics(ell, np.array([np.sin(theta), 0 * theta, np.cos(theta)]))[ell + m]
    waves = np.fft.rfft(values)[: highest + 1] / len(theta)
    series = np.concatenate([waves[:1].real, 2 * waves[1:].real, -2 * waves[1:].imag])
    return np.where(abs(series) > NEGLIGIBLE, series, 0)


@lru_cache(maxsize=None)
def three_j_squared(j1: int, j2: int, j3: int) -> float:
    """The square of the Wigner symbol (j1 j2 j3; 0 0 0)."""
    half, odd = divmod(j1 + j2 + j3, 2)
    if odd or max(j1, j2, j3) > half:
        return 0.0
    numerator = factorial(half) ** 2
    denominator = factorial(2 * half + 1)
    for j in (j1, j2, j3):
        numerator *= factorial(2 * (half - j))
        denominator *= factorial(half - j) ** 2
    return numerator / denominator


@lru_cache(maxsize=None)
def gaunt(ell: int, j1: int, m1: int, j2: int, m2: int) -> float:
    """The coefficient of the complex Y_l^(m1+m2) in the product Y_j1^m1 Y_j2^m2 (eq. A7)."""
    factors = ((ell, m1 + m2), (j1, m1), (j2, m2))
    if not three_j_squared(ell, j1, j2) or any(abs(m) > j for j, m in factors):
        return 0.0
    count = (ell + j1 + j2) // 2 + 1
    integrand = gauss_legendre(count).weights
    for j, m in factors:
        integrand = integrand * on_meridian(j, count)[abs(m)] * (-1) ** max(m, 0)
    value = 2 * np.pi * float(integrand.sum())
    return value if abs(value) > NEGLIGIBLE else 0.0


@lru_cache(maxsize=None)
def real_gaunt(ell: int, j1: int, j2: int) -> NDArray:
    """The integrals of the real Y_lm Y_j1m1 Y_j2m2, indexed [l + m, j1 + m1, j2 + m2]."""
    count = (ell + j1 + j2) // 2 + 1
    longitude = np.arange(2 * count) * np.pi / count
    polar = []
    azimuthal = []
    for j in (ell, j1, j2):
        m = np.arange(-j, j + 1)[:, None]
        polar.append(on_meridian(j, count)[abs(m[:, 0])])
        waves = np.where(m < 0, -np.sin(m * longitude), np.cos(m * longitude))
        azimuthal.append(waves * np.where(m, np.sqrt(2), 1))
    table = np.einsum("an,bn,cn->abc", polar[0] * gauss_legendre(count).weights, *polar[1:])
    table *= np.einsum("an,bn,cn->abc", *azimuthal) * np.pi / count
    table[abs(table) < NEGLIGIBLE] = 0
    return table


def stacked_harmonics(degrees: tuple[int, ...], unit: NDArray, dtype: Any = float) -> NDArray:
    """The real Y_lm for each of ``degrees`` in turn, at ``unit`` vectors (n, 3): (harmonics, n)."""
    columns = np.ascontiguousarray(unit.T)
    return np.concatenate([real_harmonics(degree, columns) for degree in degrees], dtype=dtype)


def degree_of_each(degrees: tuple[int, ...]) -> NDArray:
    """The degree of each row that `stacked_harmonics` gives for these ``degrees``."""
    return np.repeat(degrees, 2 * np.array(degrees) + 1)


def harmonic_labels(degrees: tuple[int, ...]) -> NDArray:
    """Rows (l, m) for the same."""
    m = np.concatenate([np.arange(-degree, degree + 1) for degree in degrees])
    return np.column_stack([degree_of_each(degrees), m])


def mirror_classes(degrees: tuple[int, ...]) -> NDArray:
    """A number for how each of the same changes sign with x, with y and with z.

    A mesh's modes have all three mirror symmetries, so only products within a class survive.
    """
    ell, m = harmonic_labels(degrees).T
    return np.column_stack([(m + (m < 0)) % 2, m < 0, (ell + m) % 2]) @ [1, 2, 4]
